"""Finding a test distribution that makes the gain of a decision process small.

The gain is convex in the logits of the test distribution r, but the maximum over actions gives it
corners. So the searches take a soft maximum at some temperature,

    (Tv)(x) = temperature × log Σ_a exp((R(x, a) + E v(x′)) / temperature).

The gradient of the soft gain in the logits is r's own prediction, less the distribution of the
outputs that the soft policy causes. Two searches follow it:

- `play` takes one sweep for each step, as the Blahut–Arimoto algorithm does. It gives about four
  digits of a large process quickly, and the process may change between its calls.
- `descend` solves the soft process for each step of L-BFGS, and gives about seven digits. After
  each temperature, the policy becomes the weights of the next soft maximum, as in the exponential
  method of multipliers (Tseng and Bertsekas, Mathematical Programming 60, 1993).
"""

from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ehjax.core._checks import numpy_unless_traced
from ehjax.core._compiling import jit_loop
from ehjax.finite_state.common._battery_search import in_parts
from ehjax.finite_state.common._chain_solver import ChainSolver, Sweeps, iterate
from ehjax.finite_state.common._q_graph import Report
from ehjax.finite_state.upper._process_judge import DecisionProcess, PerAction, PerOutput, PerState

Process = TypeVar("Process", bound=DecisionProcess)


def soft_maximum(gains: PerAction, axis: int) -> tuple[PerState, PerAction]:
    """log Σ exp over the actions, and the policy. Exponentials that underflow would be slow."""
    top = gains.max(axis, keepdims=True)
    weights = jnp.exp(jnp.maximum(gains - top, -40))
    total = weights.sum(axis, keepdims=True)
    return (top + jnp.log(total)).squeeze(axis), weights / total


def value_iteration(
    process: DecisionProcess, test: PerOutput, values: PerState, sweeps: Sweeps
) -> tuple[Float[Array, ""], PerState]:
    """Level the Bellman residual Tv − v. Gives its largest entry, and v."""
    rewards = process.rewards(-jnp.log(test / test.sum(0)))

    def residual(values: PerState) -> tuple[Array, PerState]:
        gains = (rewards + process.expectation(values)).max(process.action_axis) - values
        top = jnp.where(process.support, gains, -jnp.inf).max()
        return top, jnp.where(process.support, gains - top, 0)

    def change(values: PerState) -> tuple[PerState, Array]:
        below_top = residual(values)[1]
        return below_top, -below_top.min() > sweeps.value_tol

    values = iterate(change, values, sweeps)
    return residual(values)[0], values


def with_dtype(process: Process, dtype: Any) -> Process:
    """`play` is twice as fast in float32, and has no use for more digits."""
    return jax.tree.map(
        lambda one: one.astype(dtype) if eqx.is_inexact_array(one) else one, process
    )


class Rounds(NamedTuple):
    """The schedule of a search that calls `play`, and enlarges its process between the calls.

    Attributes:
        growing: The first rounds, before every other of which the process is enlarged.
        settling: The rounds after those, each twice as long.
        sweeps: The length of a round.
        step: As a share of a Blahut–Arimoto step. The values and the distribution lag behind the
            policy, so much longer steps oscillate.
        momentum: As growth ends, each step adds this multiple of the mean of the last
            `momentum_sweeps` steps. That hastens the slow directions, and leaves the others stable.
        temperatures: The least temperature at first, when growth ends, and at last. A warm game
            adapts quickly to a change of its process, and a cold one is unbiased.
    """

    growing: int = 20
    settling: int = 10
    sweeps: int = 6
    step: float = 0.6
    momentum: float = 2.5
    momentum_sweeps: float = 25
    temperatures: tuple[float, float, float] = (0.01, 0.003, 0.0005)

    @property
    def total(self) -> int:
        return self.growing + self.settling

    def grows(self, turn: Int[Array, ""]) -> Bool[Array, ""]:
        return (turn < self.growing) & (turn % 2 == 0)

    def grown(self, turn: Int[ArrayLike, "..."]) -> Float[Array, "..."]:
        """From 0 to 1 over the rounds of growth."""
        return jnp.minimum(jnp.asarray(turn) / self.growing, 1)


class Game(NamedTuple):
    """The state of `play`.

    Attributes:
        step: That of `Rounds`, shortened whenever the game has begun to oscillate.
        swing: The mean square distance of −log r from `recent_loss`, in the last round.
        mean_loss: A running mean of −log r, to which the soft policy replies.
        recent_loss: Its mean over the last few rounds.
        coldness: The inverse of the temperature.
        values: The soft value function.
        distribution: It trails the stationary distribution of the policy.
        flow: The last distribution of the state and the action.
        test: The mean test distribution of the last rounds, which is steadier than the last one.
    """

    step: Float[Array, ""]
    swing: Float[Array, ""]
    mean_loss: PerOutput
    recent_loss: PerOutput
    coldness: Float[Array, ""]
    values: PerState
    distribution: PerState
    flow: PerAction
    test: PerOutput

    @staticmethod
    def start(
        process: DecisionProcess, distribution: PerState, test: tuple[int, ...], step: float
    ) -> "Game":
        """With a uniform test distribution of this shape, and a uniform policy."""
        values, uniform = 0 * distribution, jnp.full(test, 1 / test[0], distribution.dtype)
        policy = soft_maximum(process.expectation(values), process.action_axis)[1]
        flow = policy * jnp.expand_dims(distribution, process.action_axis)
        zero, loss = values.sum(), -jnp.log(uniform)
        return Game(zero + step, zero, loss, loss, zero, values, distribution, flow, uniform)


def play(process: DecisionProcess, game: Game, rounds: Rounds, turn: Int[Array, ""]) -> Game:
    """One round. Each sweep cools the policy, and r becomes the distribution that it causes."""
    dtype, axis = game.values.dtype, process.action_axis
    turns, logs = np.array([0, rounds.growing, rounds.total]), np.log(rounds.temperatures)
    kept = (1 - game.step * jnp.exp(jnp.interp(turn, turns, logs))).astype(dtype)

    momentum = (rounds.momentum * rounds.grown(turn) ** 4 * game.step / rounds.step).astype(dtype)

    def sweep(_: Array, carry: tuple[Game, Array, Array]) -> tuple[Game, Array, Array]:
        game, total, swings = carry
        coldness = kept * game.coldness + game.step * (1 + momentum)
        rewards, to_outputs = jax.vjp(process.rewards, game.mean_loss)
        expected, to_states = jax.vjp(process.expectation, game.values)
        values, policy = soft_maximum(coldness * (rewards + expected), axis)
        flow = policy * jnp.expand_dims(game.distribution, axis)
        (caused,), (arrived,) = to_outputs(flow), to_states(flow)
        # A trace of probability everywhere keeps every posterior and every loss finite.
        test = (caused + 1e-30) / (caused + 1e-30).sum(0) + 1e-7
        loss = -jnp.log(test)
        recent_loss = game.recent_loss + (loss - game.recent_loss) / rounds.momentum_sweeps
        change = loss - game.mean_loss + momentum * (recent_loss - game.mean_loss)
        game = game._replace(
            mean_loss=game.mean_loss + game.step / coldness * change,
            recent_loss=recent_loss,
            coldness=coldness,
            values=(values - jnp.vdot(game.distribution, values)) / coldness,
            distribution=arrived / arrived.sum() + 1e-14 * jnp.asarray(process.support, dtype),
            flow=flow,
        )
        return game, total + test, swings + jnp.vdot(caused, (loss - game.recent_loss) ** 2)

    sweeps = rounds.sweeps * (1 + (turn >= rounds.growing))
    game, total, swings = jax.lax.fori_loop(0, sweeps, sweep, (game, 0 * game.test, 0 * game.step))
    # A swing should fade, though only a wild one shows among the changes of a growing process.
    swing, limit = swings / sweeps, jnp.where(turn > rounds.growing, 1e-4, 3e-2)
    persists = (swing > jnp.maximum(limit, 0.95 * game.swing)) & ~rounds.grows(turn)
    step = jnp.where(persists, 0.7 * game.step, game.step)
    test = (game.test + total / total.sum(0)) / 2
    return game._replace(step=jnp.maximum(step, rounds.step / 8), swing=swing, test=test)


class Descent(NamedTuple):
    """The settings of `descend`.

    Attributes:
        evaluations: The most steps of L-BFGS at each temperature.
        delay: For how many slots the process remembers. A change needs as many sweeps to show.
        temperatures: In nats.
        sweeps: For the soft process, whose values are in units of the temperature.
        final_sweeps: For the values that go to the judge.
        least_log_weight: Of an action in the soft maximum. A lower weight would hide the action
            from the descent until the judge finds it.
        warm: The steps are scaled by the outputs that a policy at least this warm causes.
        least_gradient: A temperature ends at this gradient, or after `most_failures` ever
            shorter steps that gain nothing.
    """

    evaluations: int
    delay: int = 0
    temperatures: tuple[float, ...] = (0.1, 0.03, 0.01, 0.003, 0.0015, 0.0007, 0.0003)
    sweeps: Sweeps = Sweeps(200, distribution_tol=3e-6, value_tol=1e-4)
    final_sweeps: Sweeps = Sweeps(400, value_tol=1e-8, damping=0.7)
    least_log_weight: float = -2.5
    warm: float = 0.01
    least_gradient: float = 1e-7
    most_failures: int = 6


class Found(NamedTuple):
    """The least bound so far with its tables, and the last soft policy."""

    bound: Float[Array, ""]
    values: PerState
    test: PerOutput
    policy: PerAction


class _Reply(NamedTuple):
    """The soft policy's reply to a test distribution, with the outputs that it causes."""

    gain: Float[Array, ""]
    values: PerState
    distribution: PerState
    caused: PerOutput


class _Cooling(NamedTuple):
    logits: PerOutput
    reply: _Reply
    log_weights: PerAction
    caused_when_warm: PerOutput
    best: Found


class _LineSearch(NamedTuple):
    """The best point of a descent, in its own units, and the step that is tried from there."""

    point: PerOutput
    reply: _Reply
    step: PerOutput
    memory: Any
    failures: Int[Array, ""]
    tried: Int[Array, ""]


def descend(
    process: DecisionProcess,
    states: tuple[int, ...],
    test: tuple[int, ...],
    settings: Descent,
    report: Report | None = None,
) -> Found:
    """From a uniform test distribution. `states` and `test` are the shapes of the tables."""
    uniform, values = np.full(test, 1 / test[0]), np.zeros(states)
    weights = values + numpy_unless_traced(process.support)
    reply = _Reply._make((np.float64(0), values, weights / weights.sum(), uniform / test[1]))
    actions = np.zeros(jax.eval_shape(type(process).expectation, process, values).shape)
    best = Found._make((np.float64(np.inf), values, uniform, actions))
    start = _Cooling._make((np.log(uniform), reply, actions, reply.caused, best))

    def advance(cooling: _Cooling, first: int, last: int) -> _Cooling:
        # The number of evaluations is traced, so that longer runs share the program.
        fixed = settings._replace(evaluations=0)
        return _cooled(process, cooling, first, last, settings.evaluations, fixed)

    steps = len(settings.temperatures)
    return jax.tree.map(numpy_unless_traced, in_parts(advance, start, steps, steps, report).best)


@jit_loop(5)
def _cooled(
    process: DecisionProcess,
    cooling: _Cooling,
    first: int,
    last: int,
    evaluations: int,
    settings: Descent,
) -> _Cooling:
    settings, axis = settings._replace(evaluations=evaluations), process.action_axis

    def colder(place: Array, cooling: _Cooling) -> _Cooling:
        temperature = jnp.array(settings.temperatures)[place]
        logits, reply = _minimised(process, cooling, temperature, settings)
        gains = (process.rewards(-logits) + process.expectation(reply.values)) / temperature
        policy, test = soft_maximum(gains + cooling.log_weights, axis)[1], jnp.exp(logits)
        bound, values = value_iteration(process, test, reply.values, settings.final_sweeps)
        found, best = Found(bound, values, test, policy), cooling.best._replace(policy=policy)
        return _Cooling(
            logits,
            reply,
            jnp.maximum(jnp.log(policy), settings.least_log_weight),
            jnp.where(temperature >= settings.warm, reply.caused, cooling.caused_when_warm),
            optax.tree.where(bound < best.bound, found, best),
        )

    return jax.lax.fori_loop(first, last, colder, cooling)


def _minimised(
    process: DecisionProcess, cooling: _Cooling, temperature: Array, settings: Descent
) -> tuple[PerOutput, _Reply]:
    """L-BFGS with one evaluation to each turn of the loop, so that it is compiled only once."""
    # In these units the gain curves alike in all directions, and the first step is short. The two
    # added terms keep a rare output or a rare context from taking huge steps.
    caused = cooling.caused_when_warm
    scale = 0.1 * temperature / jnp.sqrt(caused + 1e-3 * caused.sum(0) + 0.03 / caused.size)
    gain_unit, lbfgs = 0.01 * temperature, optax.scale_by_lbfgs(memory_size=10)

    def logits_at(point: PerOutput) -> PerOutput:
        return jnp.maximum(jax.nn.log_softmax(cooling.logits + scale * point, axis=0), -60)

    def attempt(line: _LineSearch) -> _LineSearch:
        point, tried = line.point + line.step, line.tried + 1
        logits = logits_at(point)
        reply = _reply(process, logits, line.reply, cooling.log_weights, temperature, settings)
        gradient = (jnp.exp(logits) * reply.caused.sum(0) - reply.caused) * scale / gain_unit

        def taken() -> _LineSearch:
            step, memory = lbfgs.update(gradient, line.memory, point)
            failures = (jnp.abs(gradient).max() < settings.least_gradient) * settings.most_failures
            return _LineSearch(point, reply, -jnp.asarray(step), memory, failures, tried)

        def shortened() -> _LineSearch:
            return line._replace(step=0.3 * line.step, failures=line.failures + 1, tried=tried)

        # By convexity a step that still leads down has gained, whatever the noise in the gain.
        gained = (reply.gain < line.reply.gain) | (jnp.vdot(gradient, line.step) <= 0)
        return jax.lax.cond(gained, taken, shortened)

    def unfinished(line: _LineSearch) -> Bool[Array, ""]:
        return (line.tried < settings.evaluations) & (line.failures < settings.most_failures)

    origin, zero = jnp.zeros_like(scale), jnp.zeros((), int)
    start = _LineSearch(origin, cooling.reply, origin, lbfgs.init(origin), zero, zero)
    end = jax.lax.while_loop(unfinished, attempt, start)
    return logits_at(end.point), end.reply


def _reply(
    process: DecisionProcess,
    logits: PerOutput,
    last: _Reply,
    log_weights: PerAction,
    temperature: Array,
    settings: Descent,
) -> _Reply:
    rewards, to_outputs = jax.vjp(process.rewards, -logits)
    rewards, axis = rewards / temperature + log_weights, process.action_axis
    sweeps = settings.sweeps._replace(fewest=settings.delay + 2)

    def residual_and_policy(values: PerState) -> tuple[PerState, PerAction]:
        improved, policy = soft_maximum(rewards + process.expectation(values), axis)
        return jnp.where(process.support, improved - values, 0), policy

    def change(values: PerState) -> tuple[PerState, Array]:
        residual = residual_and_policy(values)[0]
        residual -= jnp.vdot(last.distribution, residual)
        return residual, jnp.vdot(last.distribution, jnp.abs(residual)) > sweeps.value_tol

    values = iterate(change, last.values / temperature, sweeps)
    residual, policy = residual_and_policy(values)
    distribution = stationary(process, policy, last.distribution, sweeps)
    (caused,) = to_outputs(policy * jnp.expand_dims(distribution, axis))
    gain = temperature * jnp.vdot(distribution, residual)
    return _Reply(gain, temperature * values, distribution, caused)


def stationary(
    process: DecisionProcess, policy: PerAction, start: PerState, sweeps: Sweeps
) -> PerState:
    """The long-run distribution of the state under a policy."""

    def expectation(values: PerState) -> PerState:
        return (policy * process.expectation(values)).sum(process.action_axis)

    return ChainSolver(expectation, start, sweeps).stationary(start)
