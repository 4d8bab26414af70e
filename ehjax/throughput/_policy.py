"""The policy behind the online throughput, for a transmitter that sees only its harvests."""

import string
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ehjax.channels.harvests._readings import Clock
from ehjax.core._checks import finite_reals
from ehjax.throughput._node import or_zero
from ehjax.throughput._value_function import (
    Levels,
    OnlineProblem,
    Thresholds,
    ValueFunction,
    best_choice,
)

# A harvest that the process holds impossible then leaves the belief as it was, and no mode is
# ever ruled out for good.
_LEAST_CHANCE = 1e-9


class OnlinePolicy(eqx.Module):
    """The best spending in each mode, and a belief about the mode that follows the harvests.

    It spends the mean, under its belief, of what is best in each mode, so it is the best policy
    wherever the harvests show the mode. A gain counts as the nearest that it was solved for.
    """

    levels: Float[Array, "*batch node"]
    thresholds: Thresholds  # by mode, gain and cell
    harvest_probs: Float[Array, "*batch phase mode size"]
    moves: Float[Array, "*batch phase mode mode"]
    mode_probs: Float[Array, "*batch phase mode"]
    gains: Float[Array, "*batch gain"]
    unit: Float[Array, "*batch"]
    efficiency: Float[Array, "*batch"]
    load: Float[Array, "*batch"]
    most_spending: Float[Array, "*batch"]
    harvest_first: bool = eqx.field(static=True)
    clock: Clock | None = eqx.field(static=True, default=None)  # of phase 0

    @staticmethod
    def of(problem: OnlineProblem, levels: Levels, slopes: Array, unit: Array) -> "OnlinePolicy":
        def thresholds(slopes: Array) -> Thresholds:
            falling = ValueFunction.of(levels, slopes, problem.penalty).slopes
            return problem.for_each_gain(lambda radio: Thresholds.of(falling, problem, radio))

        return OnlinePolicy(
            levels=levels,
            thresholds=jax.vmap(thresholds)(jax.lax.collapse(slopes, 0, 2)),
            harvest_probs=problem.harvest_probs,
            moves=problem.moves,
            mode_probs=problem.mode_probs * len(problem.moves),
            gains=problem.radio.gain,
            unit=unit,
            efficiency=problem.node.kept,
            load=jnp.asarray(or_zero(problem.node.load)),
            most_spending=jnp.minimum(problem.node.most_spending, 1e35),
            harvest_first=problem.node.harvest_first,
        )

    @property
    def phases(self) -> int:
        return self.moves.shape[-3]

    @property
    def memory(self) -> Float[Array, "*batch mode"]:
        """The first belief in phase 0, for a function of your own that calls this policy."""
        return self.mode_probs[..., 0, :]

    def first_belief(self, phase: int | Array = 0) -> Float[Array, " mode"]:
        return jnp.asarray(self.mode_probs)[phase % self.phases]

    def __call__(
        self, available: Array, harvest: Array, step: Int[Array, ""], belief: Array, gain: Any = 1.0
    ) -> tuple[Float[Array, ""], Float[Array, " mode"]]:
        probs, moves = jnp.asarray(self.harvest_probs), jnp.asarray(self.moves)
        phase, modes = step % len(moves), jnp.arange(len(belief))
        # A harvest between two whole units counts towards both.
        sizes = jnp.arange(probs.shape[-1])
        nearness = jnp.maximum(1 - jnp.abs(jnp.minimum(harvest / self.unit, sizes[-1]) - sizes), 0)
        belief = belief * ((probs[phase] * nearness).sum(-1) + _LEAST_CHANCE)
        belief /= belief.sum()
        in_each = jax.vmap(self.spending, (None, None, 0, None))
        spending = in_each(available, harvest, phase * len(modes) + modes, gain)
        return (belief * spending).sum(), (belief[:, None] * moves[phase]).sum(0)

    def spending(
        self,
        available: Float[ArrayLike, "*n"],
        harvest: Float[ArrayLike, "*n"] = 0.0,
        mode: int | Array = 0,
        gain: Float[ArrayLike, ""] = 1.0,
    ) -> Float[Array, "*n"]:
        """What the radio spends of the energy that the load has left, when the mode is known.

        The harvest matters only if it may be spent at once and storing it would lose some.
        """
        nearest = jnp.abs(jnp.asarray(self.gains) - gain).argmin()
        thresholds = jax.tree.map(lambda table: jnp.asarray(table)[mode, nearest], self.thresholds)
        outside = jnp.maximum(jnp.asarray(harvest) - self.load, 0) * self.harvest_first
        held, levels = jnp.asarray(available) - outside, jnp.asarray(self.levels)
        spending, _, _ = best_choice(levels, thresholds, self.efficiency, held, outside)
        return jnp.minimum(spending, self.most_spending)

    def to_c(self, note: str = "", scale: float = 1.0) -> str:
        """One C99 file that decides as `replay` does, with no allocation and only `math.h`.

        Its tables hold about modes × gains × cells doubles, so ask `online_throughput` for few
        `cells` if the device is small. The file's first comment says how to call it.

        Args:
            note: Any text, such as the name of the trace. It becomes the string `ehjax_note`.
            scale: One unit of this policy's energy in the units of the C code, such as joules.
        """
        if np.ndim(self.unit):
            raise ValueError("this is a batch of policies; take one, as in result[i].params")
        scale = float(finite_reals(scale, "scale", positive=True))
        drawing, storing = self.thresholds
        energies = {
            "UNIT": self.unit,
            "LOAD": self.load,
            "MOST_SPENDING": self.most_spending,
            "LEVELS": self.levels,
            "DRAWING": drawing,
        } | ({} if storing is None else {"STORING": storing})
        tables = {name: scale * np.asarray(table, float) for name, table in energies.items()} | {
            "EFFICIENCY": self.efficiency,
            "LEAST_CHANCE": _LEAST_CHANCE,
            "GAINS": self.gains,
            "HARVEST_PROBS": self.harvest_probs,
            "MOVES": self.moves,
            "MODE_PROBS": self.mode_probs,
        }
        if not all(np.isfinite(table).all() for table in tables.values()):
            raise ValueError("this policy holds NaN, because its arguments were not valid")
        if storing is None:
            del tables["LOAD"], tables["EFFICIENCY"]
        clock = (
            self.clock
            and f"Phase 0 began at {self.clock.start}, and lasts {self.clock.seconds:g} s."
        )
        return _C_FILE.substitute(
            dict(zip(["phases", "modes", "sizes"], self.harvest_probs.shape, strict=True)),
            gains=len(self.gains),
            cells=len(self.levels) - 1,
            storing_costs=int(storing is not None),
            clock=clock or "Phase 0 is that of the first interval of the fitted trace.",
            note=_c_string(note),
            tables="\n".join(_c_table(name, np.asarray(table)) for name, table in tables.items()),
        )


def _c_string(text: str) -> str:
    """Octal escapes leave nothing that could end the string, or be read as a trigraph."""
    plain = (string.ascii_letters + string.digits + " .,:;_-+=()").encode()
    data = text.encode(errors="backslashreplace")[:4000]  # C99 promises strings of 4,095 bytes
    return '"' + "".join(chr(byte) if byte in plain else f"\\{byte:03o}" for byte in data) + '"'


def _c_table(name: str, table: np.ndarray) -> str:
    form = {"all": lambda x: repr(float(x))}
    body = np.array2string(table, 100, separator=", ", formatter=form, threshold=table.size)  # pyright: ignore
    sizes = "".join(f"[{size}]" for size in table.shape)
    return f"static const double {name}{sizes} = {body.replace('[', '{').replace(']', '}')};"


_C_FILE = string.Template("""\
/* A power control policy for an energy-harvesting node, written by ehjax.
 *
 * Call ehjax_start once, with the phase of the first interval in the cycle of $phases.
 * $clock
 * In each interval pay the load, then call ehjax_spend with the energy that is still available,
 * the interval's harvest and the power gain (1 without fading). It returns the radio's energy.
 */
#include <math.h>

enum { PHASES = $phases, MODES = $modes, SIZES = $sizes, GAIN_COUNT = $gains, CELLS = $cells };
#define STORING_COSTS $storing_costs

typedef struct { double belief[MODES]; long phase; } ehjax_state;

const char ehjax_note[] = $note;

$tables

/* The level that is left if energy fills each cell once `factor` times its threshold is spent. */
static double level_left(double energy, const double *thresholds, double factor) {
    long low = 0, high = CELLS - 1;
    while (low < high) {
        long middle = (low + high + 1) / 2;
        if (LEVELS[middle] + factor * thresholds[middle] <= energy) low = middle;
        else high = middle - 1;
    }
    return fmin(fmax(energy - factor * thresholds[low], LEVELS[low]), LEVELS[low + 1]);
}

static double spending_in(long mode, int gain, double available, double harvest) {
    double left = level_left(available, DRAWING[mode][gain], 1);
#if STORING_COSTS
    double outside = fmax(harvest - LOAD, 0), held = available - outside;
    if (left >= held) {
        double most = held + EFFICIENCY * outside;
        left = fmin(fmax(level_left(most, STORING[mode][gain], EFFICIENCY), held), most);
        if (left > held) left = held + (left - held) / EFFICIENCY;
    }
#endif
    (void)harvest;
    return fmin(fmax(available - left, 0), MOST_SPENDING);
}

void ehjax_start(ehjax_state *state, long phase) {
    state->phase = (phase % PHASES + PHASES) % PHASES;
    for (int m = 0; m < MODES; m++) state->belief[m] = MODE_PROBS[state->phase][m];
}

double ehjax_spend(ehjax_state *state, double available, double harvest, double gain) {
    long phase = state->phase;
    double units = fmin(fmax(harvest, 0) / UNIT, SIZES - 1), joint[MODES], total = 0, spending = 0;
    int below = (int)units, above = below + (below < SIZES - 1), nearest = 0;
    for (int g = 1; g < GAIN_COUNT; g++)
        if (fabs(GAINS[g] - gain) < fabs(GAINS[nearest] - gain)) nearest = g;

    /* The forward filter of the hidden mode. A harvest between two units counts towards both. */
    for (int m = 0; m < MODES; m++) {
        const double *probs = HARVEST_PROBS[phase][m];
        double chance = probs[below] + (units - below) * (probs[above] - probs[below]);
        joint[m] = state->belief[m] * (chance + LEAST_CHANCE);
        total += joint[m];
        state->belief[m] = 0;
    }
    for (int m = 0; m < MODES; m++) {
        double belief = joint[m] / total;
        spending += belief * spending_in(phase * MODES + m, nearest, available, harvest);
        for (int next = 0; next < MODES; next++)
            state->belief[next] += belief * MOVES[phase][m][next];
    }
    state->phase = (phase + 1) % PHASES;
    return fmin(spending, fmax(available, 0));
}
""")
