"""Measure the cost model behind `effort` on this machine: `python -m experiments.cost_model`.

It times small searches in CPU seconds, compilation apart. The model of each is linear in the fields
of `Costs`, so a least-squares fit of the relative errors gives them again. Fields whose work grows
alike can trade against each other, so the second table, on whole searches, is the steadier one.
The plans and the source have only as many runs as fields, so their fit shows no scatter.
Set OPENBLAS_NUM_THREADS=1, or the time that idle threads spin is counted too.
"""

import itertools
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

import ehjax
from ehjax.channels._views import every_action, viewed_kernel
from ehjax.finite_state._effort import COSTS, Costs, most_layers
from ehjax.finite_state.common._battery_sizes import USUAL_SECONDS, Counts
from ehjax.finite_state.common._q_graph import Kernel, outline
from ehjax.finite_state.lower.codeword import _sizes as codeword
from ehjax.finite_state.lower.codeword._search import search_codeword
from ehjax.finite_state.lower.controller import _sizes as controller
from ehjax.finite_state.lower.controller._search import search_controller
from ehjax.finite_state.lower.source import _sizes as source
from ehjax.finite_state.lower.source._filtered_search import search_filtered
from ehjax.finite_state.lower.source._search import climb_source, floor_and_proof
from ehjax.finite_state.upper.dual import _sizes as dual
from ehjax.finite_state.upper.dual._belief_search import splits_of
from ehjax.finite_state.upper.dual._search import search_dual
from ehjax.finite_state.upper.plans import _sizes as plans
from ehjax.finite_state.upper.plans._judge import plan_entropies
from ehjax.finite_state.upper.plans._plans import every_plan, plan_count
from ehjax.finite_state.upper.plans._search import search_plans
from ehjax.finite_state.upper.virtual import _sizes as virtual
from ehjax.finite_state.upper.virtual._search import search_virtual
from ehjax.finite_state.upper.window import _sizes as window
from ehjax.finite_state.upper.window._judge import noise_entropies
from ehjax.finite_state.upper.window._search import search_window
from experiments.large_channels import daylight, weather

SECONDS = 0.3  # the budget of most searches


class Run(NamedTuple):
    seconds: float
    work: np.ndarray  # the units of each field of `Costs`


def timed(call: Callable[[], Any], model: Callable[[Costs], float]) -> Run:
    start = time.process_time()
    jax.block_until_ready(call())
    seconds = time.process_time() - start
    return Run(seconds, np.array([model(Costs(*unit)) for unit in np.eye(len(COSTS))]))


def quietly(share: float) -> None:
    """Takes the reports of progress."""


def random_kernel(states: int, inputs: int, outputs: int) -> Kernel:
    laws = np.random.default_rng(0).dirichlet(np.full(outputs * states, 0.2), (states, inputs))
    return laws.reshape(states, inputs, outputs, states)


def battery_kernel(harvest: float, battery: int) -> Kernel:
    channel = ehjax.EnergyHarvestingChannel(harvest, battery=battery)
    return np.asarray(viewed_kernel(channel, every_action(channel)))


def graph_kernels() -> Iterator[Kernel]:
    """Each dimension, and the number of layers, is large in at least one."""
    yield from itertools.starmap(battery_kernel, [(0.5, 2), (0.4, 4), (0.1, 2), (0.04, 1)])
    shapes = [(2, 2, 2), (2, 2, 12), (3, 12, 3), (4, 3, 6), (12, 2, 2)]
    yield from itertools.starmap(random_kernel, shapes)


def splitting(states: int, count: int) -> Run:
    kernel = random_kernel(states, 4, 4)
    others = np.random.default_rng(0).dirichlet(np.ones(states), count - states)
    beliefs = np.vstack([np.eye(states), others])
    return timed(
        lambda: [splits_of(kernel, beliefs) for _ in range(dual.FULL_SPLITTINGS)],
        partial(dual.splitting_seconds, kernel.shape, count),
    )


def dual_search(kernel: Kernel) -> Run:
    shape = outline(kernel, most_layers(SECONDS))
    sizes = dual.dual_sizes(kernel.shape, shape.deepest + 1, SECONDS)
    nodes, beliefs, rounds, settling = sizes

    def model(costs: Costs) -> float:
        return (
            dual.layer_seconds(shape.deepest + 1, rounds, settling, costs)
            + nodes * beliefs * dual.pair_seconds(kernel.shape, rounds, settling, costs)
            + dual.splitting_seconds(kernel.shape, beliefs, costs)
        )

    return timed(partial(search_dual, kernel, shape, sizes, 1.0, quietly), model)


def controller_search(kernel: Kernel) -> Run:
    shape = outline(kernel, most_layers(SECONDS))
    sizes = controller.controller_sizes(kernel.shape, shape.deepest + 1, 1, SECONDS)
    nodes, heads, _, rounds = sizes

    def model(costs: Costs) -> float:
        tables = nodes * heads * controller.memory_seconds(kernel.shape, heads, rounds, costs)
        return controller.layer_seconds(shape.deepest + 1, rounds, costs) + tables

    return timed(partial(search_controller, kernel, shape, sizes, None, quietly), model)


def window_search(states: int, inputs: int, outputs: int) -> Run:
    kernel = random_kernel(states, inputs, outputs)
    sizes = window.window_sizes(kernel.shape, True, 2 * SECONDS)  # the noise is timed apart
    search_window(kernel, sizes._replace(evaluations=1), quietly)  # this compiles
    model = partial(window.window_seconds, kernel.shape, sizes.window.past, sizes.evaluations)
    return timed(partial(search_window, kernel, sizes, quietly), model)


def window_noise(states: int, slots: int) -> Run:
    call = partial(noise_entropies, random_kernel(states, 2, 2), slots)
    jax.block_until_ready(call())
    return timed(call, lambda costs: states * 4**slots * costs.window_noise)


def plan_runs(seconds: float) -> Iterator[Run]:
    """A whole search on a noisy unit battery, and its table of entropies alone."""
    kernel, noise = battery_kernel(0.5, 1), np.asarray(ehjax.erasure_noise(0.2))
    sends, outputs = kernel.sum((0, 3)) > 0, noise.shape[1]
    sizes = plans.plan_sizes(sends, len(kernel), outputs, seconds)
    slots = sizes.window.noise
    count = plan_count(sends, slots)
    entries = sizes.nodes * plans.entries_per_node(count, sizes.beliefs, outputs, slots)
    blocks = count * outputs**slots * sizes.beliefs

    search = partial(search_plans, kernel, noise, sends, report=quietly)
    beliefs = search(sizes._replace(evaluations=1))[1].beliefs  # this compiles
    table = partial(plan_entropies, kernel, noise, beliefs, every_plan(sends, slots), slots)
    yield timed(table, lambda costs: blocks * costs.plan_block)
    yield timed(
        partial(search, sizes), lambda costs: entries * costs.plan_entry + blocks * costs.plan_block
    )


def source_search(states: int) -> Run:
    kernel = random_kernel(states, 2, 2)
    order, climbing, judging, steps = source.source_sizes(kernel.shape, False, SECONDS, order=3)
    logits = np.zeros((2**order, 2))

    def search(steps: int) -> Any:
        return floor_and_proof(kernel, climb_source(kernel, logits, climbing, steps)[0], judging)

    jax.block_until_ready(search(0))
    entries = len(logits) * states * 2**climbing.outputs
    return timed(
        partial(search, steps), lambda costs: entries * source.entry_seconds(states, costs)
    )


def filtered_search(taps: int, bins: int) -> Run:
    clean = ehjax.isi_channel(np.ones(taps), 1.0).clean
    noise = ehjax.gaussian_noise(np.arange(-taps, taps + 1, 2), taps**0.5, bins)
    kernel = np.asarray(ehjax.with_noise(clean, noise).kernel)
    sizes = source.filter_sizes(kernel.shape, SECONDS, most=8)
    edges, logits = sizes.nodes * bins, np.zeros((2**sizes.order, 2))

    def model(costs: Costs) -> float:
        pairs = len(kernel) * len(logits)
        return edges * (pairs * costs.filter_entry + sizes.nodes * costs.filter_edge_node)

    return timed(partial(search_filtered, kernel, logits, sizes, quietly), model)


def battery_search(method: str, channel: ehjax.EnergyHarvestingChannel) -> Run:
    battery = channel._checked()._battery()
    counts = Counts.of(battery, channel._period)
    if method == "virtual":
        sizes = virtual.virtual_sizes(counts, USUAL_SECONDS)
        step = partial(virtual.step_seconds, counts, sizes.nodes)
    else:
        sizes = codeword.codeword_sizes(counts, USUAL_SECONDS)
        step = partial(codeword.step_seconds, counts, sizes)
    search = partial(search_virtual if method == "virtual" else search_codeword, battery)
    jax.block_until_ready(search(sizes._replace(steps=1), 1, quietly))  # this compiles
    return timed(partial(search, sizes, 1, quietly), lambda costs: sizes.steps * step(costs))


def measure() -> dict[str, list[Run]]:
    splitting(2, 10)  # loads SciPy's modules
    windows = [(2, 2, 2), (2, 4, 2), (2, 2, 6), (8, 2, 2), (12, 2, 4), (3, 3, 3)]
    return {
        "splitting": [splitting(*one) for one in itertools.product((3, 6, 12), (60, 400))],
        "dual": [dual_search(kernel) for kernel in graph_kernels()],
        "controller": [controller_search(kernel) for kernel in graph_kernels()],
        "window": [window_search(*shape) for shape in windows],
        "window's noise": [window_noise(2, 9), window_noise(8, 8)],
        "plans": list(plan_runs(4 * SECONDS)),
        "source": [source_search(states) for states in (2, 16)],
        **{
            method: [battery_search(method, channel) for channel in (weather(8), daylight(8))]
            for method in ("virtual", "codeword")
        },
        "filtered source": [filtered_search(3, 16), filtered_search(5, 64)],
    }


def fit(runs: list[Run]) -> Costs:
    """The costs, none negative, with the least squared relative error."""
    shares = np.array([run.work * COSTS / run.seconds for run in runs])
    return Costs(*scipy.optimize.nnls(shares, np.ones(len(runs)))[0] * COSTS)


def overruns(runs: list[Run], costs: Costs) -> str:
    ratios = [run.seconds / (run.work @ costs) for run in runs]
    return f"{np.median(ratios):.2f} ({min(ratios):.2f} – {max(ratios):.2f})"


def main() -> None:
    with jax.enable_x64(True):
        runs = measure()
    fitted = fit([*itertools.chain(*runs.values())])
    print("| Cost | In use, s | Measured, s | Ratio |\n| --- | --- | --- | --- |")
    for name, used, found in zip(Costs._fields, COSTS, fitted, strict=True):
        cells = f"{found:.1e} | {found / used:.2f}" if found else "not resolved |"
        print(f"| `{name}` | {used:.1e} | {cells} |")
    print("\nTime taken over time predicted: the median, and the range.\n")
    print("| Work | Runs | By the costs in use | By those measured |\n| --- | --- | --- | --- |")
    for name, some in runs.items():
        print(f"| {name} | {len(some)} | {overruns(some, COSTS)} | {overruns(some, fitted)} |")


if __name__ == "__main__":
    main()
