"""Hidden modes of a harvest, by expectation-maximisation (Baum, Petrie, Soules and Weiss, 1970).

With a period, the law of a harvest depends on the mode and on the phase of its slot, and the modes
move alike in every phase. Each stretch of a trace begins in any mode with equal chance.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

_STARTS = 6
_TRIAL_ROUNDS, _MOST_ROUNDS = 30, 2000
# A round that gains less log-likelihood than this, in nats, ends the search.
_SETTLED = 1e-4
_LEAST_TRANSITION = 1e-12


class Observations(NamedTuple):
    harvests: Int[np.ndarray, " slot"]  # 0 in a gap
    phases: Int[np.ndarray, " slot"]
    seen: Bool[np.ndarray, " slot"]
    begins: Bool[np.ndarray, " slot"]  # a new stretch


class _Fit(NamedTuple):
    units: Float[Array, "phase mode k"]
    transitions: Float[Array, "mode mode"]


def hidden_modes(
    trace: Observations, shares: Float[np.ndarray, "phase k"], modes: int
) -> tuple[Float[np.ndarray, "phase mode k"], Float[np.ndarray, "mode mode"], float]:
    """The laws, the transitions and their log-likelihood in nats.

    Several starts are tried briefly, and the likeliest is followed to its maximum.
    """
    starts = (_start(shares, modes, attempt) for attempt in range(_STARTS))
    trials = [_climb(start, trace, _TRIAL_ROUNDS) for start in starts]
    likeliest = max(trials, key=lambda trial: float(trial[1]))[0]
    fit, _, gain = _climb(likeliest, trace, _MOST_ROUNDS)
    if gain > _SETTLED:
        warnings.warn(
            f"the fit was still improving after {_MOST_ROUNDS} rounds; the trace may not tell "
            f"{modes} modes apart",
            stacklevel=4,
        )
    nats = _climb(fit, trace, 1)[1]
    return np.asarray(fit.units), np.asarray(fit.transitions), float(nats)


def _start(shares: Float[np.ndarray, "phase k"], modes: int, attempt: int) -> _Fit:
    """First persistent modes that lean to small and to large harvests, then random ones."""
    random = np.random.default_rng(attempt)
    if attempt == 0:
        ranks = np.cumsum(shares, 1) - shares / 2
        leaning = np.exp(np.linspace(-3, 3, modes)[:, None] * ranks[:, None])
    else:
        leaning = random.exponential(size=(modes, shares.shape[1]))
    units = shares[:, None] * leaning
    staying = 0.0 if attempt % 2 else 0.8
    moves = staying * np.eye(modes) + (1 - staying) * random.dirichlet(np.ones(modes), modes)
    return _Fit(jnp.asarray(units / units.sum(-1, keepdims=True)), jnp.asarray(moves))


@jax.jit
def _climb(start: _Fit, trace: Observations, rounds: int) -> tuple[_Fit, Array, Array]:
    """The fit after at most so many rounds, the log-likelihood before the last, and its gain."""

    def improve(carry: tuple[_Fit, Array, Array, Array]) -> tuple[_Fit, Array, Array, Array]:
        fit, before, _, done = carry
        fit, nats = _baum_welch_round(fit, trace)
        return fit, nats, nats - before, done + 1

    return jax.lax.while_loop(
        lambda carry: (carry[2] > _SETTLED) & (carry[3] < rounds),
        improve,
        (start, jnp.asarray(-jnp.inf, float), jnp.asarray(jnp.inf, float), jnp.asarray(0)),
    )[:3]


def _baum_welch_round(fit: _Fit, trace: Observations) -> tuple[_Fit, Array]:
    """Replace each law by its expected counts. Also gives the log-likelihood before the round."""
    harvests, phases, observed, begins = map(jnp.asarray, trace)
    likelihoods = jnp.where(observed[:, None], fit.units[phases, :, harvests], 1)
    modes = len(fit.transitions)
    uniform = jnp.full(modes, 1 / modes)

    def forward(belief: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
        likelihood, begin = slot
        before = jnp.where(begin, uniform, belief)
        joint = (before[:, None] * fit.transitions).sum(0) * likelihood
        return joint / joint.sum(), joint

    def backward(future: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
        likelihood, begin = slot
        return jnp.where(begin, 1, (fit.transitions * likelihood * future).sum(1)), future

    joints = jax.lax.scan(forward, uniform, (likelihoods, begins))[1]
    chances = joints.sum(1, keepdims=True)
    beliefs, scaled = joints / chances, likelihoods / chances
    futures = jax.lax.scan(backward, jnp.ones(modes), (scaled, begins), reverse=True)[1]
    moves = fit.transitions * (beliefs[:-1].T @ (scaled * futures * ~begins[:, None])[1:])
    weights = beliefs * futures * observed[:, None]
    seen = jnp.zeros_like(fit.units).at[phases, :, harvests].add(weights)
    # A mode that no slot needs keeps its law, and no mode becomes a trap.
    seen = jnp.where(seen.sum(-1, keepdims=True) > 0, seen, fit.units)
    moves += _LEAST_TRANSITION
    improved = _Fit(seen / seen.sum(-1, keepdims=True), moves / moves.sum(1, keepdims=True))
    return improved, jnp.log(chances).sum()
