"""A round of the climb in the policy π(u | n, m) and the memory's update, on a fixed graph.

One sweep does three things:

    the mass    moves towards the stationary law of (node n, state s, memory m);
    the values  follow the reward, which Bayes' rule for that mass sets;
    each law    takes a natural-gradient step, as in Blahut–Arimoto: the logarithm of each choice
                grows by the mean reward and next value that follow it.

A blind controller needs no feedback. Only the receiver uses its graph, and its update reads only
`heard[y]`, the part of the output that the transmitter knows anyway.
"""

import functools

import numpy as np
from jaxtyping import Float

from ehjax.finite_state.common._q_graph import (
    Arrivals,
    Backward,
    Table,
    centre_values,
    sweep_values,
)
from ehjax.finite_state.lower.controller._first_guess import pooled
from ehjax.finite_state.lower.controller._search_slot import (
    TINY,
    Climb,
    Policy,
    input_gains,
    layer_values,
    lifted_law,
    mean_gains,
    move_mass,
)

_MOMENTUM = 0.6  # the share of the update's last step that its next one keeps
# A step on values that lag far behind can wreck a controller, so they get up to this many sweeps
# to bring their unrest down to this share of the rate.
_CATCHING_UP, _CAUGHT_UP = 15, 0.005
# Steps get shorter after a round whose unrest is above this share of the rate, and else longer.
_UNREST, SHORTER, LONGER, _SHORTEST_STEP = 0.05, 0.7, 1.1, 0.05
# Nats of unrest that are calm, and caught up, even where the rate is near 0.
NEGLIGIBLE, _AT_REST = 1e-3, 2.5e-4


def climb_round(climb: Climb, sweeps: int, *, tune_update: bool) -> Climb:
    """Improve the controller, let its values catch up, and fit the step to how far they lag."""
    logits = [np.ascontiguousarray(climb.log_policy[..., layer]) for layer in climb.graph.layers]
    climb = climb._replace(policies=[lifted_law(layer, 0, climb.least) for layer in logits])
    unrest = 0.0
    for _ in range(sweeps):
        climb, unrest = _improve(climb, logits, tune_update)
    if climb.heard is None:
        climb = climb._replace(log_policy=np.concatenate(logits, axis=2))
    centre_values(climb.values, climb.mass)
    for _ in range(_CATCHING_UP):
        if unrest <= max(_CAUGHT_UP * abs(climb.gain), _AT_REST):
            break
        climb, unrest = _evaluate(climb)
    calm = unrest <= max(_UNREST * abs(climb.gain), NEGLIGIBLE)
    step = climb.step * (LONGER if calm else SHORTER)
    return climb._replace(step=min(max(step, _SHORTEST_STEP), 1.0))


def _improve(climb: Climb, log_policies: list[Policy], tune_update: bool) -> tuple[Climb, float]:
    """One sweep that moves the laws. With feedback, each layer's policy moves on the way."""
    climb, slots = move_mass(climb)
    update_slopes = np.zeros_like(slots[0].update)
    use = np.zeros(climb.log_update.shape[:3], np.float32)
    blind_slopes = np.empty_like(climb.log_policy)

    def back(depth: int, ahead: Arrivals) -> Table:
        slot = slots[depth]
        gains, onto_heads = input_gains(climb.wirings[depth], slot, ahead)
        if tune_update:
            update_slopes[:] += (slot.flow @ onto_heads.swapaxes(2, 3)).sum(1)
            use[:] += slot.flow.sum(3).swapaxes(1, 2) @ climb.wirings[depth].outputs
        slopes = np.einsum("usmn,smn->umn", gains, slot.belief)
        if climb.heard is None:
            log_policies[depth] += np.float32(climb.step) * slopes
            climb.policies[depth] = lifted_law(log_policies[depth], 0, climb.least)
        else:
            blind_slopes[..., climb.graph.layers[depth]] = slopes
        return mean_gains(slot, gains, climb.policies[depth])

    climb, unrest = _move_values(climb, back)
    if tune_update:
        climb = _step_update(climb, update_slopes.reshape(climb.log_update.shape), use[..., None])
    if climb.heard is not None:
        climb = _step_blind_policy(climb, blind_slopes)
    return climb, unrest


def _evaluate(climb: Climb) -> tuple[Climb, float]:
    """One sweep that leaves the laws as they are."""
    climb, slots = move_mass(climb)
    return _move_values(climb, functools.partial(layer_values, climb, slots))


def _move_values(climb: Climb, back: Backward) -> tuple[Climb, float]:
    """Sweep the values. Also gives the unrest: how far they and the gain are from settled."""
    drift, unrest, _ = sweep_values(climb.graph, climb.values, climb.mass, climb.gain, back)
    return climb._replace(gain=climb.gain + drift), unrest + abs(drift)


def _step_update(
    climb: Climb, slopes: Float[np.ndarray, "u m y head"], use: Float[np.ndarray, "u m y 1"]
) -> Climb:
    slopes = pooled(slopes, climb.heard) / (pooled(use, climb.heard) + TINY)
    velocity = _MOMENTUM * climb.velocity + slopes - slopes.max(3, keepdims=True)
    climb.log_update[:] += np.float32(climb.step) * velocity
    return climb._replace(velocity=velocity)


def _step_blind_policy(climb: Climb, slopes: Policy) -> Climb:
    """All nodes of one phase share a policy, and so their slopes."""
    weights = climb.mass.reshape(len(climb.mass), -1, slopes.shape[1]).sum(1).T
    for phase in range(climb.outline.period):
        nodes = climb.graph.phase == phase
        mean = np.einsum("umn,mn->um", slopes, weights * nodes) / (weights @ nodes)
        climb.log_policy[..., nodes] += np.float32(climb.step) * mean[..., None]
    by_layer = (climb.log_policy[..., layer] for layer in climb.graph.layers)
    return climb._replace(policies=[lifted_law(logits, 0, climb.least) for logits in by_layer])
