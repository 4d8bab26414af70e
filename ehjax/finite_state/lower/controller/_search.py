"""The search for a good controller. It runs on the host in float32, and need not be right.

`_search_climb` raises the mean reward that `_judge` defines, and `_search_slot` has the state and
the arithmetic. This is the schedule: between rounds of the climb the graph grows, and its edges
move to where their values are highest. At the end it finds the mass and the values for the judge.
"""

from typing import NamedTuple

import numpy as np

from ehjax.channels._views import Members
from ehjax.finite_state.common._q_graph import (
    Arrivals,
    Kernel,
    Nodes,
    Outline,
    Report,
    Table,
    first_tables,
    regraph,
    settle_largest,
)
from ehjax.finite_state.lower.controller._first_guess import Heard, first_controller
from ehjax.finite_state.lower.controller._judge import ControllerProof
from ehjax.finite_state.lower.controller._search_climb import climb_round
from ehjax.finite_state.lower.controller._search_slot import (
    Climb,
    layer_values,
    lifted_law,
    move_mass,
    wiring_of,
)

_SWEEPS_PER_ROUND = 3
_FIRST_SWEEPS, _LAST_SWEEPS = 9, 6  # before the graph first changes, and after it last does
# Every choice keeps this log chance, so that it can come back. The first is high enough to fill any
# trap in the memory, which the climb then mends, and the last costs next to nothing.
_FIRST_LEAST, _LAST_LEAST = -9.0, -16.0
_RENEWED = 0.07  # the share of the nodes dropped in a round, to make room for better ones
_COARSER = 3  # a graph this many times smaller serves to find the policy, at less cost

# Times, as shares of the rounds.
_FIXED_UPDATE = 0.15  # under a coarse graph every memory looks costly, and tuning would erase it
_GROWING = 0.25  # until the smaller graph is complete
_FINISHED, _FINISHING = 0.9, 0.3  # when the whole graph is complete, and how long it takes
_LOWERING = 0.5, 0.9  # the least log chance
_RENEWING = 0.95  # a node that is made later has no time to be tuned

# The mass and the values for the judge.
_PROOF_MASS_SWEEPS, _FEWEST_PROOF_SWEEPS, _PROOF_TOL = 6, 30, 2e-6
_OUT_OF_STEP = np.float32(1e-30)  # the mass of a state at a node of another phase
_CLIMBING_WORK = 0.9  # only for the reports of progress


class ControllerSizes(NamedTuple):
    nodes: int
    heads: int
    blocks: int
    rounds: int


def search_controller(
    kernel: Kernel,
    outline: Outline,
    sizes: ControllerSizes,
    heard: Heard,
    report: Report,
    members: Members | None = None,
) -> tuple[float, ControllerProof]:
    """Climb while the graph grows. Gives about the floor, and its proof.

    A folded kernel comes with its `members`, and the proof is about the channel's own states.
    """
    climb = climb_round(_start(kernel, outline, sizes, heard), _FIRST_SWEEPS, tune_update=False)
    first_nodes = len(climb.graph) + 1
    for turn in range(1, sizes.rounds + 1):
        share = turn / sizes.rounds
        nodes = _wanted_nodes(first_nodes, sizes.nodes, share)
        climb = _grow_graph(climb, nodes, _RENEWED * (share < _RENEWING))
        climb = climb._replace(
            least=float(np.interp(share, _LOWERING, (_FIRST_LEAST, _LAST_LEAST)))
        )
        climb = climb_round(climb, _SWEEPS_PER_ROUND, tune_update=share > _FIXED_UPDATE)
        report(_CLIMBING_WORK * share**2)
    climb = climb_round(climb, _LAST_SWEEPS, tune_update=True)
    nats, proof = _prove(climb, max(sizes.rounds // 2, _FEWEST_PROOF_SWEEPS))
    return nats, proof if members is None else _unfolded(proof, climb.graph.phase, members)


def _start(kernel: Kernel, outline: Outline, sizes: ControllerSizes, heard: Heard) -> Climb:
    outputs, memories = kernel.shape[2], sizes.heads * sizes.blocks
    graph = outline.graph(outputs)
    by_phase = np.split(kernel, outline.clock, axis=1)
    usual = np.mean(by_phase, axis=0)
    log_policy, log_update = first_controller(usual, outline, sizes.heads, sizes.blocks, heard)
    return Climb(
        [wiring_of(one, sizes.heads, sizes.blocks) for one in by_phase] * (outline.deepest + 1),
        outline,
        heard,
        graph,
        *first_tables(np.repeat(outline.live(graph), memories, axis=1), outputs),
        gain=0.0,
        log_policy=np.tile(log_policy[:, None, None], (1, memories, len(graph))),
        policies=[],
        log_update=log_update,
        velocity=np.zeros_like(log_update),
        least=_FIRST_LEAST,
        step=1.0,
    )


def _wanted_nodes(first: int, last: int, share: float) -> int:
    """Grow to the smaller graph, stay there, and grow again towards the end."""
    unfinished = np.clip((_FINISHED - share) / _FINISHING, 0, 1)
    goal = max(last / _COARSER**unfinished, min(_COARSER * first, last))
    return round(first * (goal / first) ** min(share / _GROWING, 1))


def _grow_graph(climb: Climb, nodes: int, renewed: float) -> Climb:
    graph, parents, mass, arrivals = regraph(
        climb.graph, climb.mass, climb.arrivals, climb.values, nodes, renewed
    )
    return climb._replace(
        graph=graph,
        mass=mass,
        arrivals=arrivals,
        values=climb.values[parents],
        log_policy=climb.log_policy[..., parents],
    )


def _prove(climb: Climb, sweeps: int) -> tuple[float, ControllerProof]:
    """The tables for the judge, with the mass and values of the controller as it stands."""
    for _ in range(_PROOF_MASS_SWEEPS - 1):
        climb = move_mass(climb)[0]
    climb, slots = move_mass(climb)

    def losses(depth: int, ahead: Arrivals) -> Table:
        return -layer_values(climb, slots, depth, -ahead)

    live, lost = climb.outline.live(climb.graph), -climb.values
    in_step = np.repeat(live, climb.log_policy.shape[1], axis=1)
    loss = settle_largest(
        climb.graph, lost, climb.mass, -climb.gain, losses, in_step, sweeps, _PROOF_TOL
    )
    policy = lifted_law(climb.log_policy.astype(float), 0, climb.least).transpose(2, 0, 1)
    update = lifted_law(climb.log_update.astype(float), 3, climb.least)
    mass, values = climb.mass.reshape(*live.shape, -1), -lost.reshape(*live.shape, -1)
    return -loss, ControllerProof._make(
        (climb.graph.successors, live, policy, update, mass, values)
    )


def _unfolded(proof: ControllerProof, phase: Nodes, members: Members) -> ControllerProof:
    state_phase, place = np.divmod(members.argsort(None), members.shape[1])
    live = phase[:, None] == state_phase
    mass = np.where(live[..., None], proof.mass[:, place], _OUT_OF_STEP)
    return proof._replace(live=live, mass=mass, values=proof.values[:, place] * live[..., None])
