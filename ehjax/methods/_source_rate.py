"""The rate of a given source on any small channel, between the two bounds that windows give.

Short windows come first, and longer ones only at the points whose bracket is still too wide. That
choice is made inside the compiled program, so `jit` and `vmap` change no bracket.
"""

import functools
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float

from ehjax.channels._batching import Channel, check_channel, each_q, grid_shape, kernel_shape
from ehjax.channels._source import (
    MarkovSource,
    Source,
    check_source,
    is_hidden,
    memory_count,
    probs_per_q,
    unchecked_source,
)
from ehjax.channels._unit_battery import as_unit_battery
from ehjax.channels.noise._gaussian import Binning
from ehjax.channels.noise._real_output import binned, binning_like, closest_sides, default_width
from ehjax.core._checks import is_traced, known_value, tolerance, whole_number, within_limit
from ehjax.core._compiling import jit_brief, jit_loop
from ehjax.core._entropy import LN2
from ehjax.core._envelope import envelope
from ehjax.core._precision import check_float64, prefer_float64
from ehjax.core._result import Result, bracket
from ehjax.finite_state._effort import MOST_TABLE_ENTRIES
from ehjax.finite_state.common._chain_judge import mean_reward, reward_bounds
from ehjax.finite_state.lower.source._judge import (
    Kernel,
    Past,
    Probs,
    Windows,
    lower_chain,
    upper_chain,
)
from ehjax.finite_state.lower.source._search import solved
from ehjax.finite_state.lower.source._sizes import table_entries, windows_within
from ehjax.methods._ceiling import trivial_bits
from ehjax.timing._markov import unit_battery_source_rate

# In bits. A wider bracket says less than a simulation of the default length.
DEFAULT_TOL = 4e-3


class Stage(NamedTuple):
    """One size of the windows.

    Attributes:
        seconds: The budget that sets the sizes of the tables.
        beyond: Without a `tol`, the stage runs where the bracket is wider than this many bits.
        bins: For a real output and two signal points, the bins of the last slot.
        past_bins: Those of the slots before it.
    """

    seconds: float
    beyond: float
    bins: int
    past_bins: int


STAGES = Stage(0.06, 0.0, 32, 4), Stage(1.0, 1e-3, 32, 4), Stage(8.0, DEFAULT_TOL, 32, 8)


@prefer_float64
def source_rate(
    channel: Channel,
    source: Source,
    *,
    tol: float | None = None,
    horizon: int | None = None,
    contexts: int | None = None,
) -> Result:
    """The information rate of a Markov or hidden Markov source, bracketed without simulation.

    The bracket is the same plainly and under `jit` and `vmap`. It is narrow if the channel forgets
    its state within a few slots; `information_rate` serves the others. Both ends carry the
    gradient of the lower one, and a warning says when that end is, or may be, badly loose.

    Args:
        channel: Any small channel. Only Markov sources on the noiseless unit battery do without
            float64.
        source: A process on its inputs, which for a harvesting channel are its strategies. One
            source, or one for each point of the grid as `markov_rate` returns them.
        tol: The bracket width wanted, in bits. For a Markov source on the noiseless unit battery it
            is 1e-6 by default, or 1e-3 in float32. Elsewhere it is 4e-3, and the bracket is often
            far narrower.
        horizon: How many past slots the receiver's prediction may use. Without a `tol` this fixes
            the cost, and about 7 makes a step of training cheap.
        contexts: On the noiseless unit battery, how many output histories of each length are
            followed further back.
    """
    channel = check_channel(channel)
    source = check_source(source, _finite_shape(channel)[1], grid_shape(channel))
    if isinstance(source, MarkovSource) and (unit := as_unit_battery(channel)) is not None:
        return unit_battery_source_rate(unit, source, tol, horizon, contexts)
    check_float64("source_rate on this channel")
    stages = STAGES[:1] if horizon is not None and tol is None else STAGES
    return window_rate(channel, source, tol, stages, horizon)


def window_rate(
    channel: Channel,
    source: Source,
    tol: Any,
    stages: tuple[Stage, ...],
    horizon: int | None = None,
) -> Result:
    """`source_rate` for a checked channel and source, through these stages."""
    memories, grid = memory_count(source), grid_shape(channel)
    name, advice = "the source's memories × the kernel", "; use simulation"
    within_limit((memories, *_finite_shape(channel)), MOST_TABLE_ENTRIES, name, advice)
    wanted = DEFAULT_TOL if tol is None else tolerance(tol)
    if channel._gaussian is not None and memories * len(channel.feasible) == 1:
        # A window is then one slot, and can afford the finest bins.
        known = known_value(wanted)
        sides = closest_sides(channel, min(default_width(channel._gaussian), float(known or 1) / 2))
        return sides.enclose(lambda side: window_rate(side, source, tol, stages[:1]), tol=wanted)
    sizes = [_sizes(channel, memories, stage, horizon) for stage in stages]
    probs, ends = probs_per_q(source, grid), None
    for place, (stage, size) in enumerate(zip(stages, sizes, strict=True)):
        if ends is None:
            ends = _first_ends(channel, probs, size)
        elif size != sizes[place - 1]:
            too_wide = ends[1] - ends[0] > LN2 * (stage.beyond if tol is None else wanted)
            if (known := known_value(too_wide)) is None or known.any():
                ends = _refined_ends(channel, probs, ends, too_wide, size)
    result = _result(channel, ends, wanted, unchecked_source(probs, is_hidden(source)))
    _warn_if_loose(result, sizes[-1].windows, memories * len(channel.feasible), wanted)
    return result


class _Sizes(NamedTuple):
    """For a real output, the binnings are a quantiser and a better channel, in that order."""

    windows: Windows
    last: tuple[Binning, ...] = ()
    earlier: tuple[Binning, ...] = ()


class _Kernels(NamedTuple):
    for_lower: Kernel
    for_upper: Kernel
    past: Past | None


Ends = tuple[Float[Array, "*q"], Float[Array, "*q"]]
_NO_ENDS = np.float64(-np.inf), np.float64(np.inf)


def _sizes(channel: Channel, memories: int, stage: Stage, horizon: int | None) -> _Sizes:
    states, last, earlier = len(channel.feasible), (), ()
    if channel._gaussian is None:
        shape, finer = kernel_shape(channel), 1
    else:
        last, earlier = (_binnings(channel, bins) for bins in (stage.bins, stage.past_bins))
        shape = _finite_shape(channel, earlier[1])
        finer = _finite_shape(channel, last[1])[2] / shape[2]
    windows = windows_within(shape, memories, 16 * table_entries(states, stage.seconds) / finer)
    if horizon is not None:
        slots = whole_number(horizon, "horizon", 1, 64) + 1
        table = (memories, states, round(finer * shape[2] ** slots))
        within_limit(table, MOST_TABLE_ENTRIES, f"the table for a horizon of {horizon}")
        windows = Windows(slots, min(windows.noise, slots))
    return _Sizes(windows, last, earlier)


def _binnings(channel: Channel, bins: int) -> tuple[Binning, ...]:
    """A limit on the outputs sets them, since the spread of traced points is not known."""
    noise: Any = channel._gaussian
    points = noise.points.shape[-1]
    outputs = bins * points // 2 * noise._axes * noise._blocks + points * (not noise._cuts_ratios)
    return tuple(binning_like(channel, outputs, side, outputs=outputs) for side in (False, True))


def _finite_shape(channel: Channel, binning: Binning | None = None) -> tuple[int, ...]:
    if channel._gaussian is None:
        return kernel_shape(channel)
    binning = binning or Binning(2, False)
    return kernel_shape(jax.eval_shape(lambda channel: binned(channel, binning), channel))


def _kernels(channel: Channel, sizes: _Sizes) -> _Kernels:
    def kernel(binning: Binning | None) -> Kernel:
        return jnp.asarray(binned(channel, binning)._driven_kernel)

    past = Past(*map(kernel, sizes.earlier[::-1])) if sizes.earlier else None
    for_lower, for_upper = map(kernel, sizes.last or (None, None))
    return _Kernels(for_lower, for_upper, past)


def _ends(windows: Windows, kernels: _Kernels, probs: Probs) -> Ends:
    """In nats. Only the lower one has a gradient."""
    fixed, held = jax.lax.stop_gradient((kernels, probs))
    lower = lower_chain(fixed.for_lower, held, windows, fixed.past)
    upper = upper_chain(fixed.for_upper, held, windows, fixed.past)
    below, above = (solved(chain, fixed.for_lower, held)[1:] for chain in (lower, upper))
    moving = mean_reward(lower_chain(kernels.for_lower, probs, windows, kernels.past), *below)
    return envelope(reward_bounds(lower, *below)[0], moving), reward_bounds(upper, *above)[1]


@jit_loop(2)
def _first_ends(channel: Channel, probs: Float[Array, "*q h w"], sizes: _Sizes) -> Ends:
    return each_q(
        lambda one, probs: _ends(sizes.windows, _kernels(one, sizes), probs), channel, probs
    )


@jit_loop(4)
def _refined_ends(
    channel: Channel, probs: Array, ends: Ends, too_wide: Bool[Array, "*q"], sizes: _Sizes
) -> Ends:
    def refine(single: Channel, probs: Array, wanted: Array) -> Ends:
        return _ends_if(sizes.windows, wanted, (_kernels(single, sizes), probs))

    lower, upper = each_q(refine, channel, probs, too_wide)
    return jnp.maximum(ends[0], lower), jnp.minimum(ends[1], upper)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _ends_if(windows: Windows, wanted: Bool[Array, ""], model: tuple[_Kernels, Probs]) -> Ends:
    """Under `vmap` the points take turns, so that only those that want large tables build them."""
    return _only_if(lambda model: _ends(windows, *model), lambda _: _NO_ENDS)(wanted, model)


@_ends_if.defjvp
def _ends_if_jvp(windows: Windows, primals: Any, tangents: Any) -> tuple[Ends, Ends]:
    """The gradient is found inside the branch, whose tables need then not outlive it."""
    ends, gradient = _only_if(
        jax.value_and_grad(lambda model: _ends(windows, *model), has_aux=True),
        lambda model: (_NO_ENDS, optax.tree.zeros_like(model)),
    )(*jax.lax.stop_gradient(primals))
    return ends, (jnp.asarray(optax.tree.vdot(gradient, tangents[1])), jnp.zeros(()))


def _only_if(compute: Any, otherwise: Any) -> Any:
    return sequential_vmap(lambda wanted, model: jax.lax.cond(wanted, compute, otherwise, model))


@jit_brief()
def _result(channel: Channel, ends: Any, tol: Any, source: Source) -> Result:
    symbols = min(_finite_shape(channel)[1 : 3 if channel._gaussian is None else 2])
    return bracket(
        *(envelope(end, ends[0]) / LN2 for end in ends),
        quote="lower",
        tol=tol,
        params={"source": source},
        magnitude=16 * math.log2(MOST_TABLE_ENTRIES),  # no entropy of a table is larger
        ceiling=each_q(lambda single: trivial_bits(single, symbols), channel),
    )


def _warn_if_loose(result: Result, windows: Windows, joint_states: int, tol: Any) -> None:
    """An optimiser sees only the lower end, and nobody may ever look at `converged`."""
    if not is_traced(result.lower):
        return
    width, wanted = known_value(result.upper - result.lower), known_value(tol)
    if width is not None and np.any(width > 10 * max(DEFAULT_TOL, wanted or 0)):
        finding = f"its bracket is {width.max():.2g} bits wide"
    elif width is None and joint_states > 1 and min(windows) <= 3:
        finding = f"its windows are only {min(windows)} slots long here, so its bracket may be wide"
    else:
        return
    warnings.warn(
        f"source_rate gives the gradient of its lower end, and {finding}. Check .upper, or train "
        "on information_rate, whose gradient is that of the rate itself",
        stacklevel=5,
    )
