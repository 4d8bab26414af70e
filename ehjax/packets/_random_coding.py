"""The error probability of a random code under maximum-likelihood decoding, sampled. In nats.

Draw M = m + 1 codewords from a source, and let i = log p(yⁿ | uⁿ) / p(yⁿ) be the information
density of the word sent. A rival word beats it with a probability P, in which a tie counts half,
and some code errs at most

    E[1 − (1 − P)^m],      P = exp(−i) E[exp(i − Z); Z beats i],

where Z is the density of a word drawn from the posterior p(uⁿ | yⁿ). The random-coding union bound
(Polyanskiy, Poor and Verdú, 2010) relaxes this to E min(1, mP). Each sampled packet gets a term in
[0, 1], and the mean of the terms is at least that error:

- If i is above a cut that earlier packets chose, min(1, m exp(−i) / 2), as in their
  dependence-testing bound. Given yⁿ, i and Z are exchangeable, which gives the half.
- Below the cut, 1 − Π (1 − g exp(−Z)) over those of R posterior words that beat i. Each stands for
  g = m / R rivals, and (1 − P)^g ≥ 1 − gP. A packet with g exp(−i) > 1 counts as an error, so the
  lowest packets get the most words. If i < 0, the words come from the source and weigh g each.

By Hoeffding's inequality, terms whose mean is ε or more show a mean of μ < ε with probability at
most exp(−packets × d(μ ‖ ε)). Every term rises with m, so only the least m that errs too often can
mislead, and trying every m costs no confidence.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import rel_entr
from jaxtyping import Array, Float, Int, UInt32

from ehjax.channels._source import next_memories
from ehjax.core._bisection import last_where
from ehjax.core._derivatives import with_gradient_of
from ehjax.packets._sums import Scalar
from ehjax.simulation._forward import Beliefs, Paths, advance, input_distributions
from ehjax.simulation._hidden_chain import Model, pull
from ehjax.simulation._sampling import BLOCK, Stream, draw, pick, uniforms

Seed = UInt32[Array, "2"]
Start = Float[Array, "h s"]  # of the source's history and the state; the receiver is told neither

# −log of the chance that the samples mislead. It is one side of a 99.9% interval.
SURPRISE = -math.log(5e-4)
BATCH = 1024  # packets
_TIE = 1e-8  # densities this close differ by rounding alone


class SamplingSettings(NamedTuple):
    failures: int = 200  # by default, enough packets are drawn for about this many to fail
    slots: int = 2**27  # but at most this many slots in all; the posterior words get about as many
    traced_packets: int = 2**16  # the default for a traced error probability
    working_entries: int = 2**20  # of the forward recursions that run side by side
    most_words: int = 1024  # from the posterior, for each of the packets that are expected to fail
    words_at_once: int = 32  # which share one backward recursion
    examined: int = 16  # this many times as many packets get any, falling as 1 / rank²
    smoothing: float = 0.25  # of the step at g exp(−i) = 1, for the gradient alone


SETTINGS = SamplingSettings()


class Packets(NamedTuple):
    """Information densities, after the first half of a packet's blocks of slots and after all."""

    halfway: Float[Array, "batch packet"]
    whole: Float[Array, "batch packet"]
    # Each is 1 / packets, and has the gradient of its packet's probability. So a weighted mean has
    # the gradient of the expectation, which differentiating along fixed paths alone would miss.
    weights: Float[Array, "batch packet"]
    lowest: Int[Array, "batch kept"]  # the packets of least density, in rising order
    outputs: Int[Array, "batch kept slot"]  # theirs


def whole_batches(packets: float) -> int:
    return max(math.ceil(packets / BATCH), 4) * BATCH


def sample_size(
    packets: int | None, error: np.ndarray | None, slots: int, limit: int
) -> tuple[int, int]:
    """The packets to draw, and about how many will fail. A traced error is None."""
    most = min(SETTINGS.slots // slots, limit)
    if error is None:
        return packets or whole_batches(min(SETTINGS.traced_packets, most)), SETTINGS.failures
    # Where the most that can be afforded would show nothing, they are not drawn.
    default = min(SETTINGS.failures / float(error), most) if most * error > SURPRISE else 0
    packets = packets or whole_batches(default)
    return packets, max(math.ceil(packets * float(error)), 8)


def sample_packets(
    model: Model, start: Start, seed: Seed, slots: int, packets: int, kept: int = 0
) -> Packets:
    """By the forward recursions. The outputs of the `kept` lowest of each batch are returned."""
    chains, blocks = _chains(model), math.ceil(slots / BLOCK)
    start = jax.lax.stop_gradient(start)

    def step(carry: tuple[Paths, Array], slot: tuple[Array, Array]) -> tuple[tuple, Array]:
        (paths, products), (noise, counts) = carry, slot
        after, (sent, received, given_outputs, given_inputs) = advance(model, paths, noise)
        likelihood = pick(given_inputs, received)
        chosen = pick(input_distributions(model, paths.history), sent)
        factors = jnp.stack([likelihood / pick(given_outputs, received), likelihood * chosen])
        return (after, products * jnp.where(counts, factors, 1)), received

    @jax.checkpoint
    def run(turn: Array) -> tuple[Array, ...]:
        @jax.checkpoint
        def run_block(paths: Paths, block: Array) -> tuple[Paths, tuple[Array, Array]]:
            noise = uniforms(seed, Stream.VALUE, turn * blocks + block, (BLOCK, 2, chains))
            counts = block * BLOCK + jnp.arange(BLOCK) < slots
            carry, received = jax.lax.scan(step, (paths, jnp.ones((2, chains))), (noise, counts))
            return carry[0], (jnp.log(carry[1]), received)

        history = draw(start.sum(1)[:, None], uniforms(seed, Stream.START, turn, (chains,)))
        states = start[history].T
        untold = jnp.broadcast_to(start[..., None], (*start.shape, chains))
        paths = Paths(history, Beliefs(untold, states / states.sum(0)))
        logs, received = jax.lax.scan(run_block, paths, jnp.arange(blocks))[1]
        return logs[: blocks // 2, 0].sum(0), *logs.sum(0), received.reshape(-1, chains)[:slots]

    def run_batch(turns: Array) -> Packets:
        *sums, received = jax.lax.map(run, turns)
        halfway, whole, log_chance = (part.ravel() for part in sums)
        weights = jnp.exp(log_chance - jax.lax.stop_gradient(log_chance))
        lowest = jnp.argsort(jax.lax.stop_gradient(whole))[:kept]
        outputs = received[lowest // chains, :, lowest % chains]
        return Packets(halfway, whole, weights, lowest, outputs)

    drawn = jax.lax.map(run_batch, jnp.arange(packets // chains).reshape(-1, BATCH // chains))
    return drawn._replace(weights=drawn.weights / drawn.weights.sum())


def _chains(model: Model) -> int:
    entries = max(model.probs.shape) * model.kernel[:, 0, :, 0].size
    return min(2 ** int(math.log2(max(SETTINGS.working_entries / entries, 1))), BATCH)


def rival_words(
    model: Model,
    start: Start,
    outputs: Int[Array, " slot"],
    own: Scalar,
    noise: Float[Array, "slot+1 word"],
) -> tuple[Float[Array, " word"], Float[Array, " word"]]:
    """Draw words against a packet of density i = `own`.

    Each gives an estimate in [0, 1] of P exp(max(i, 0)), and a 1 with the gradient of log p(uⁿ).
    """
    fixed, words = jax.lax.stop_gradient(model), noise.shape[1]
    histories, inputs = model.probs.shape

    def backwards(later: Array, output: Array) -> tuple[Array, tuple[Array, Array]]:
        """`later` is in proportion to the probability of the later outputs, given the state."""
        seen = jnp.arange(fixed.kernel.shape[2]) == output
        earlier = pull(fixed, seen[:, None, None, None] * later[..., None])[..., 0]
        return earlier / earlier.max(), (later, jnp.log(earlier.max()))

    def forwards(carry: tuple[Array, ...], slot: tuple[Array, ...]) -> tuple[tuple, None]:
        (history, belief, density, log_chance), (output, later, noise) = carry, slot
        joint = jnp.tensordot(fixed.kernel[:, :, output], belief, (0, 0))
        ahead = later[next_memories(fixed.probs)].transpose(1, 2, 0)[..., history]
        sent = draw(
            input_distributions(fixed, history) * jnp.where(own < 0, 1, (joint * ahead).sum(1)),
            noise,
        )
        belief = pick(joint, sent)
        likelihood = belief.sum(0)
        sums = density + jnp.log(likelihood), log_chance + jnp.log(model.probs[history, sent])
        belief /= jnp.where(likelihood > 0, likelihood, 1)
        return (jax.lax.rem(history * inputs + sent, histories), belief, *sums), None

    first, (laters, scales) = jax.lax.scan(backwards, jnp.ones(model.shape), outputs, reverse=True)
    history = draw((start * jnp.where(own < 0, 1, first)).sum(1)[:, None], noise[0])
    density = jnp.full(words, -jnp.log((start * first).sum()) - scales.sum())
    carry = history, start[history].T / start[history].sum(1), density, jnp.zeros(words)
    (*_, density, log_chance), _ = jax.lax.scan(forwards, carry, (outputs, laters, noise[1:]))
    beats = jnp.where(density > own + _TIE, 1, ~(density < own - _TIE) / 2)
    chances = beats * jnp.where(own < 0, 1, jnp.exp(jnp.minimum(own - density, 0)))
    return chances, jnp.exp(log_chance - jax.lax.stop_gradient(log_chance))


class Rivals(NamedTuple):
    """What `rival_words` gives, in rows that each belong to one packet."""

    packet: Int[Array, " row"]
    chances: Float[Array, "row word"]
    weights: Float[Array, "row word"]
    place: Int[np.ndarray, "row word"]  # among the R words of the packet
    words: Int[np.ndarray, "row 1"]  # R


def sample_code(
    model: Model, start: Start, seeds: UInt32[Array, "2 2"], slots: int, packets: int, failures: int
) -> tuple[Packets, Rivals]:
    """The packets after one extra batch, and rival words for the lowest of them."""
    words, batches = SETTINGS.words_at_once, packets // BATCH + 1
    affordable = max(SETTINGS.slots // max(slots, 128), min(packets, 2**23)) // (2 * words)
    examined = min(SETTINGS.examined * failures, packets, affordable)
    shares = np.minimum(failures / np.arange(1, examined + 1), 1) ** 2
    rows = np.ceil(shares * min(SETTINGS.most_words / words, affordable / shares.sum())).astype(int)
    rank = np.repeat(np.arange(examined), rows)

    drawn = sample_packets(model, start, seeds[0], slots, batches * BATCH, -(-examined // batches))
    kept = (drawn.lowest + BATCH * jnp.arange(batches)[:, None]).ravel()
    own = jax.lax.stop_gradient(drawn.whole).ravel()[kept]
    chosen = jnp.argsort(own)[rank]
    outputs, at_once = drawn.outputs.reshape(len(kept), slots), max(_chains(model) // words, 1)

    @jax.checkpoint
    def draw_row(row: Array) -> tuple[Array, Array]:
        noise = uniforms(seeds[1], Stream.VALUE, row, (slots + 1, words))
        return rival_words(model, start, outputs[chosen[row]], own[chosen[row]], noise)

    padded = jnp.arange(len(rank) + -len(rank) % at_once)  # a remainder would be compiled again
    chances, weights = jax.lax.map(draw_row, padded, batch_size=at_once)
    earlier = np.arange(len(rank)) - (rows.cumsum() - rows)[rank]
    place, count = words * earlier[:, None] + np.arange(words), words * rows[rank, None]
    return drawn, Rivals(kept[chosen], chances[: len(rank)], weights[: len(rank)], place, count)


def sampled_log_rivals(drawn: Packets, rivals: Rivals, error: Scalar) -> tuple[Scalar, Scalar]:
    """The largest log m that the samples show to meet `error`, or −∞, and its standard error.

    The first batch only chooses the cut for the second.
    """
    fixed, allowed = jax.lax.stop_gradient((drawn.whole, error))
    last_kept = jnp.take_along_axis(fixed, drawn.lowest[:, -1:], 1)
    cuts = jnp.cumsum(last_kept, 0)[:-1] / jnp.arange(1, len(fixed))[:, None] - 100 * _TIE
    above, own = fixed[1:] > cuts, jnp.maximum(fixed.ravel()[rivals.packet, None], 0)

    def per_packet(rows: Float[Array, " row"]) -> Float[Array, "batch packet"]:
        return jnp.zeros(fixed.size).at[rivals.packet].add(rows).reshape(fixed.shape)[1:]

    words = per_packet(jnp.full(len(own), float(SETTINGS.words_at_once)))

    def terms(log_m: Scalar, smooth: bool = False) -> Float[Array, "batch packet"]:
        """The smooth ones have nearly the same mean, and an estimate of its gradient."""
        densities, log_g = (drawn.whole if smooth else fixed)[1:], log_m - jnp.log(rivals.words)
        margins = jnp.maximum(densities, 0) + jnp.log(jnp.maximum(words, 1)) - log_m
        if smooth:
            covered, weights = jax.nn.sigmoid(margins / SETTINGS.smoothing), rivals.weights
        else:  # With fewer rivals than words, the first m words stand for one each.
            few = jnp.log(jnp.clip(jnp.exp(log_m) - rivals.place, 0, 1))
            covered, weights, log_g = margins >= 0, 1, jnp.where(log_g < 0, few, log_g)
        hits = jnp.exp(jnp.minimum(log_g - own, 0)) * rivals.chances * weights
        spared = jnp.exp(per_packet(jnp.log1p(-(1 - _TIE) * hits).sum(1)))
        union = jnp.exp(jnp.minimum(log_m - densities - above * math.log(2), 0))
        return jnp.where(above | (words == 0), union, 1 - covered * spared)

    def convinces(log_m: Scalar) -> Array:
        mean = terms(log_m).mean()
        divergence = rel_entr(mean, allowed) + (1 - mean) * (jnp.log1p(-mean) - jnp.log1p(-allowed))
        return (mean < allowed) & (above.size * divergence >= SURPRISE)

    least = jnp.minimum(fixed.min(), 0) + jnp.log(allowed) - 30
    log_m = last_where(convinces, least, fixed.max() + 30)
    seen, shown = terms(log_m), convinces(least)

    def mean(log_m: Scalar) -> Scalar:
        return (drawn.weights[1:] * terms(log_m, smooth=True)).sum() / drawn.weights[1:].sum()

    moving, growth = jax.jvp(mean, (log_m,), (jnp.ones(()),))
    level, growth = jax.lax.stop_gradient((moving, jnp.maximum(growth, 1e-3 * allowed)))
    log_m = with_gradient_of(log_m, (error * level / allowed - moving) / growth)
    stderr = seen.std() / math.sqrt(seen.size) / growth
    return jnp.where(shown, log_m, -jnp.inf), jnp.where(shown, stderr, 0)
