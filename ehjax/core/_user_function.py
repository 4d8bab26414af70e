"""A user's function as it is at this call, compiled no more often than it really changes.

`jax.jit` knows a function by its identity. So it misses a change in a global or an attribute that
the function reads, and it compiles again for every new lambda. Here the function is traced afresh
at each call. The numbers that it read become arguments, and the operations on them are the key to
a bounded cache of compiled programs.

The snapshot holds what calling the function would compute. So a part that the user has put under
`jax.jit` stays as JAX first traced it.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jaxtyping import ArrayLike, PyTree

Out = TypeVar("Out")

# For each compiled function. A program takes 2 to 10 MB.
_PROGRAMS_KEPT = 12
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
# JAX returns the same jaxpr for a jitted function each time, so a large one is walked only once.
_JITTED: WeakKeyDictionary[Jaxpr, Hashable] = WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class _Program:
    """Equal to another if it does the same operations."""

    structure: Hashable
    outputs: Any
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)


class Snapshot(eqx.Module, Generic[Out]):
    """A function as a pytree, whose leaves are the numbers that it read."""

    constants: list[ArrayLike]
    program: _Program = eqx.field(static=True)

    def __call__(self, *arguments: PyTree) -> Out:
        run = jaxpr_as_fun(ClosedJaxpr(self.program.jaxpr, self.constants))
        return jax.tree.unflatten(self.program.outputs, run(*jax.tree.leaves(arguments)))


def snapshot(function: Callable[..., Out], *examples: PyTree) -> Snapshot[Out]:
    """The function as it is now, for arguments with the shapes and types of these examples.

    Arguments and results are pytrees of arrays, and an example may be a `jax.ShapeDtypeStruct`.
    Call this outside the compiled program, and pass the snapshot to one made by `jit_bounded`.
    """
    # A new lambda, because JAX would reuse its trace of a function that it has seen.
    traced, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*examples)
    variables, constants = list(traced.jaxpr.constvars), list(traced.consts)

    def as_variable(atom: Any) -> Var:
        if not isinstance(atom, Literal):
            return atom
        variables.append(Var(atom.aval))
        constants.append(np.asarray(atom.val, atom.aval.dtype))  # pyright: ignore
        return variables[-1]

    equations = [eqn.replace(invars=list(map(as_variable, eqn.invars))) for eqn in traced.eqns]
    results = list(map(as_variable, traced.jaxpr.outvars))
    jaxpr = traced.jaxpr.replace(constvars=variables, eqns=equations, outvars=results)
    program = _Program(_structure(jaxpr, _derivative), jax.tree.structure(shapes), jaxpr)
    return Snapshot([c if isinstance(c, jax.Array) else np.array(c) for c in constants], program)


def jit_bounded(function: Callable[..., Out]) -> Callable[..., Out]:
    """Like `equinox.filter_jit`, but only the programs that were used last stay in memory."""

    @functools.lru_cache(_PROGRAMS_KEPT)
    def compiled(static: _Static, _types: Hashable) -> Callable[..., Any]:
        def program(arrays: list) -> tuple[list, _Static]:
            args, kwargs = static.joined(arrays)
            return _Static.split(function(*args, **kwargs))

        program.__name__ = function.__name__
        return jax.jit(program)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Out:
        arrays, static = _Static.split((args, kwargs))
        # Each shape is a program of its own, and so are 1, 1.0 and True, although they are equal.
        types = *map(np.shape, arrays), *map(type, static.leaves)
        arrays, static = compiled(static, types)(arrays)
        return static.joined(arrays)

    return call


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """All of a pytree but its arrays."""

    leaves: tuple
    tree: Any

    @staticmethod
    def split(pytree: PyTree) -> tuple[list, "_Static"]:
        leaves, tree = jax.tree.flatten(pytree)
        arrays, others = eqx.partition(leaves, eqx.is_array)
        return arrays, _Static(tuple(others), tree)

    def joined(self, arrays: list) -> PyTree:
        return jax.tree.unflatten(self.tree, eqx.combine(arrays, list(self.leaves)))


RuleKey = Callable[[JaxprEqn], Hashable]


def _structure(jaxpr: Jaxpr, rule_key: RuleKey) -> Hashable:
    """Equal for jaxprs that compute the same. `rule_key` tells custom derivatives apart."""
    numbers: dict[Var, int] = {}

    def atom_key(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _key(np.asarray(atom.val), rule_key)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def equation_key(eqn: JaxprEqn) -> Hashable:
        if eqn.primitive.name in _CUSTOM_DERIVATIVES:
            params = _key(eqn.params["call_jaxpr"], rule_key), rule_key(eqn)
        elif eqn.primitive.name == "jit":
            inner = eqn.params["jaxpr"]
            if inner.jaxpr not in _JITTED:
                _JITTED[inner.jaxpr] = _key(inner, _identity)
            params = _JITTED[inner.jaxpr]
        else:
            params = _key(eqn.params, rule_key)
        return eqn.primitive, params, *map(atom_key, [*eqn.invars, *eqn.outvars])

    inputs = tuple(map(atom_key, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation_key, jaxpr.eqns)), tuple(map(atom_key, jaxpr.outvars))


def _key(value: Any, rule_key: RuleKey) -> Hashable:
    """What cannot be compared equals nothing else, so that doubt costs only a compilation."""
    if isinstance(value, ClosedJaxpr):
        return _structure(value.jaxpr, rule_key), _key(value.consts, rule_key)
    if isinstance(value, Jaxpr):
        return _structure(value, rule_key)
    if isinstance(value, dict):
        return _key(sorted(value.items()), rule_key)
    if isinstance(value, tuple | list):
        return tuple(_key(item, rule_key) for item in value)
    if isinstance(value, Tracer):
        return object()
    if eqx.is_array(value) or hasattr(value, "__array__"):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        with jax.ensure_compile_time_eval():
            data = np.asarray(jax.random.key_data(value) if is_key else value)
        return value.dtype, data.shape, hashlib.sha256(data.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value


def _identity(eqn: JaxprEqn) -> Hashable:
    """Inside a jitted function a rule is fixed, so it is enough to know which one it is."""
    return _key({name: rule for name, rule in eqn.params.items() if name != "call_jaxpr"}, _name)


def _name(eqn: JaxprEqn) -> Hashable:
    return eqn.params["call_jaxpr"].jaxpr.debug_info.func_src_info


def _derivative(eqn: JaxprEqn) -> Hashable:
    """A custom rule is Python code that has not run yet, so trace the first derivative by it."""
    inputs: list[Any] = [Var(atom.aval) for atom in eqn.invars]
    call = eqn.params["call_jaxpr"].jaxpr.replace(
        constvars=[], invars=inputs, eqns=[eqn.replace(invars=inputs)], outvars=eqn.outvars
    )
    closed_over = eqn.params["num_consts"]

    def pulled_back(*arguments: Any) -> Any:
        run = functools.partial(jaxpr_as_fun(ClosedJaxpr(call, [])), *arguments[:closed_over])
        results, pull_back = eqx.filter_vjp(run, *arguments[closed_over:])
        return results, pull_back(eqx.filter(results, eqx.is_inexact_array))

    try:
        return _key(jax.make_jaxpr(pulled_back)(*(atom.aval for atom in inputs)), _name)
    except Exception as refusal:  # the rule may refuse, and that matters only if it is used
        return type(refusal), _name(eqn)
