"""The general bracket, against the fixed-size searches that a traced channel gets.

They run at the sizes of the default effort, and ours is timed to the width that they reach.
"""

import jax
import numpy as np

import ehjax
from ehjax.finite_state._traced_effort import TRACED_EFFORTS, controller_sizes, dual_sizes
from ehjax.finite_state.controller._judge import controller_floor
from ehjax.finite_state.controller._traced_search import search_controller
from ehjax.finite_state.dual._judge import dual_bound
from ehjax.finite_state.dual._traced_search import search_dual
from experiments.benchmarks.harness import Comparison, measure, require
from experiments.kernels import swapping


@jax.jit
def fixed_size_bracket(kernel: jax.Array) -> tuple[jax.Array, jax.Array]:
    effort = TRACED_EFFORTS[1]
    controller = search_controller(kernel, *controller_sizes(effort, kernel.shape), effort.sweeps)
    dual = search_dual(kernel, *dual_sizes(effort, kernel.shape), effort.sweeps)
    return controller_floor(kernel, controller) / np.log(2), dual_bound(kernel, dual) / np.log(2)


def compare(
    name: str, channel: ehjax.EnergyHarvestingChannel | ehjax.FiniteStateChannel
) -> Comparison:
    peer = measure(lambda: fixed_size_bracket(channel.kernel), repeats=1)
    lower, upper = map(float, peer.answer)
    ours = measure(lambda: ehjax.capacity(channel, feedback=True, tol=upper - lower), repeats=3)
    result = ours.answer
    require(result.converged, f"the bracket for {name} stayed wider than the peer's")
    require(result.lower <= upper and lower <= result.upper, "the two brackets do not overlap")
    note = f"overlap; {float(result.upper - result.lower):.1e} wide against {upper - lower:.1e}"
    return Comparison(
        f"general bracket, {name}", ours, "fixed-size searches", peer.warm, "5×", note
    )


def run() -> list[Comparison]:
    return [
        compare("battery 2, q = 0.5", ehjax.EnergyHarvestingChannel(0.5, battery=2)),
        compare("trapdoor with feedback", swapping(trapdoor=True)),
    ]
