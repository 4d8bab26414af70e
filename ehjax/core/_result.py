"""The one result type."""

import html
import math
from typing import TYPE_CHECKING, Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ehjax.core._checks import is_traced, known_value
from ehjax.core._derivatives import with_gradient_of

if TYPE_CHECKING:
    import pandas

_FIGURES = ("value", "lower", "upper", "stderr", "converged")
_ROWS_SHOWN = 12
# In units of the last place: what is added to each end, and the crossing put down to rounding.
_ROUNDING = 64
_HAIR = 256


class Result(eqx.Module):
    """A rate in bits per channel use, with its error. Every field has the shape of the grid.

    `float(result)` and `f"{result:.4f}"` give the `value`. `result[i]` is the result at one place
    of the grid, `params` included, and takes any NumPy index.

    Attributes:
        value: The figure to quote: the lower end for a rate or the capacity, the upper end for an
            upper bound, the mean for a simulation.
        lower: Lower end of the bracket, truncation included; of a 99.9% interval if simulated.
        upper: Upper end of the same bracket.
        stderr: Standard error; 0 where nothing was simulated.
        converged: Whether the tolerance was met. Never true beside a NaN.
        params: What attains the value, by name: a distribution, a frame, a source or a policy.
            Only those of `optimize` have a derivative; the rest refuse one.
    """

    value: Float[Array, "*q"]
    lower: Float[Array, "*q"]
    upper: Float[Array, "*q"]
    stderr: Float[Array, "*q"]
    converged: Bool[Array, "*q"]
    params: Any

    def __float__(self) -> float:
        if np.size(self.value) != 1:
            raise TypeError(
                f"this result holds a grid of shape {np.shape(self.value)}, not one number; "
                "take result[i] or result.value"
            )
        return float(np.reshape(self.value, ()))

    def __format__(self, spec: str) -> str:
        if not spec:
            return str(self)
        return np.array2string(np.asarray(self.value), formatter={"all": f"{{:{spec}}}".format})

    def __getitem__(self, index: Any) -> Self:
        grid = np.shape(self.value)
        if not grid:
            raise TypeError("this result is one number, so it has no index; take result.value")
        if isinstance(index, str):
            raise TypeError(f"a result is indexed by place; try .{index} or .params[{index!r}]")
        # NumPy checks the bounds where JAX would clamp them, and so ends a `for` loop.
        arrays = jnp if any(is_traced(part) for part in jax.tree.leaves(index)) else np
        places = arrays.arange(math.prod(grid)).reshape(grid)[index]

        def pick(leaf: Any) -> Any:
            if not eqx.is_array(leaf) or leaf.shape[: len(grid)] != grid:
                return leaf
            rows = leaf.reshape(math.prod(grid), *leaf.shape[len(grid) :])
            return (jnp.asarray(rows) if arrays is jnp else rows)[places]

        return jax.tree.map(pick, self)

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each place of the grid, indexed by that place. The `params` are left out."""
        import pandas

        grid = np.shape(self.value)
        index = pandas.MultiIndex.from_product(list(map(range, grid))) if len(grid) > 1 else None
        columns = {name: np.broadcast_to(getattr(self, name), grid).ravel() for name in _FIGURES}
        return pandas.DataFrame(columns, index, copy=True)

    def __repr__(self) -> str:
        rows = self._rows()
        if rows is None:
            return eqx.tree_pformat(self)
        lines = [", ".join(f"{name}={text}" for name, text in row.items()) for row in rows]
        name = type(self).__name__
        if np.ndim(self.value) == 0:
            return f"{name}({lines[0]})"
        more = ["..."] if np.size(self.value) > len(lines) else []
        return "\n  ".join([f"{name} of shape {np.shape(self.value)}:", *lines, *more])

    def _repr_html_(self) -> str | None:
        rows = self._rows()
        if not rows:
            return None
        head = "".join(f"<th>{name}</th>" for name in rows[0])
        body = "".join(
            "<tr>" + "".join(f"<td>{html.escape(text)}</td>" for text in row.values()) + "</tr>"
            for row in rows
        )
        size = np.size(self.value)
        shown = f", first {len(rows)} of {size}" if size > len(rows) else ""
        return f"<table><caption>bits per use{shown}</caption><tr>{head}</tr>{body}</table>"

    def _rows(self) -> list[dict[str, str]] | None:
        columns = []
        for name in _FIGURES:
            known = known_value(getattr(self, name))
            if known is None or known.dtype.kind not in "fb":
                return None
            columns.append(known.ravel()[:_ROWS_SHOWN].tolist())
        return [_describe(*row) for row in zip(*columns, strict=True)]


def rounding_allowance(size: Float[Array, "..."]) -> Float[Array, "..."]:
    """What covers the rounding of a sum whose terms have this total size."""
    return _ROUNDING * jnp.finfo(size.dtype).eps * size


def bracket(
    lower: Float[Array, "*q"],
    upper: Float[Array, "*q"],
    *,
    quote: Literal["lower", "upper"],
    tol: Float[ArrayLike, ""],
    params: Any,
    magnitude: Float[ArrayLike, "*q"] = 0.0,
    ceiling: Float[ArrayLike, "*q"] | None = None,
) -> Result:
    """A deterministic result from its two ends in bits, widened to cover rounding.

    Ends that cross by more than rounding contradict each other. They are left crossed, and the
    result has not converged.

    Args:
        lower: The lower end.
        upper: The upper end.
        quote: Which end is the `value`.
        tol: The widest bracket that counts as converged.
        params: What attains the value.
        magnitude: The size of any terms that cancelled in the ends.
        ceiling: The trivial bound, if the quantity is known to lie between 0 and it. The ends are
            cut to that range, and keep their gradients.
    """
    lower, upper = jnp.broadcast_arrays(jnp.asarray(lower), jnp.asarray(upper))
    low, high, magnitude = jax.lax.stop_gradient((lower, upper, magnitude))
    eps = jnp.finfo(low.dtype).eps
    size = jnp.nan_to_num(jnp.abs(low), posinf=0.0) + jnp.abs(magnitude)
    least, most = (-jnp.inf, jnp.inf) if ceiling is None else (0.0, ceiling)
    low = jnp.maximum(low - rounding_allowance(size), least)
    high = jnp.minimum(high + rounding_allowance(size), most)
    # The ends come from different sums, which rounding can still leave a hair out of order.
    by_a_hair = (low > high) & (low - high <= _HAIR * eps * (1 + size))
    low, high = (
        jnp.where(by_a_hair, jnp.maximum(high, least), low),
        jnp.where(by_a_hair, jnp.minimum(low, most), high),
    )
    lower = with_gradient_of(low.astype(lower.dtype), lower)
    upper = with_gradient_of(high.astype(upper.dtype), upper)
    return Result(
        value=lower if quote == "lower" else upper,
        lower=lower,
        upper=upper,
        stderr=jnp.zeros_like(low),
        converged=(low <= high) & (high - low <= tol),
        params=params,
    )


def _describe(
    value: float, lower: float, upper: float, stderr: float, converged: bool
) -> dict[str, str]:
    width = upper - lower
    decimals = min(max(1 - math.floor(math.log10(width)), 4), 12) if 0 < width < math.inf else 12
    return {
        "value": f"{value:.{decimals}f}",
        "lower": f"{np.floor(lower * 10**decimals) / 10**decimals:.{decimals}f}",
        "upper": f"{np.ceil(upper * 10**decimals) / 10**decimals:.{decimals}f}",
        "stderr": f"{stderr:.2g}",
        "converged": str(converged),
    }
