"""Extended modulo encoding at 91 values of q, against Blahut–Arimoto in NumPy."""

import functools
import math

import numpy as np
from scipy.special import entr

import ehjax
from experiments.benchmarks.harness import Comparison, check_agreement, measure, require

GRID = np.linspace(0.05, 0.95, 91)
TOL = 1e-7
MOST_STEPS = 20_000


def peer_at(q: float, frame: int, to_beat: float) -> float:
    """Stop when the bracket closes, or as soon as its upper end shows that the frame loses."""
    symbols = math.ceil(math.log(TOL) / math.log1p(-min(q, 0.3)) / frame)
    # rows[class, symbol, output]: classes u mod N share no output. The last output is "later".
    times = np.arange(1, frame + 1)[:, None] + frame * np.arange(symbols)
    empty = (1 - q) ** times
    rows = np.triu(np.ones((symbols, symbols)), 1) * (empty / (1 - q) ** frame - empty)[:, None]
    rows = np.dstack(
        [rows + np.eye(symbols) * (1 - empty)[:, None], np.tile(empty[:, -1:], symbols)]
    )
    costs = times + empty * frame / (1 - (1 - q) ** frame)
    noise = entr(rows).sum(-1)
    law = np.exp(-max(to_beat, q) * costs)
    rate = 0.0
    for _ in range(MOST_STEPS):
        law = np.maximum(law / law.sum(), 1e-200)
        gains = -noise - (rows @ np.log(law[:, None] @ rows).swapaxes(1, 2))[..., 0]
        rate, ceiling = np.vdot(law, gains) / np.vdot(law, costs), (gains / costs).max()
        if ceiling <= max(rate + TOL * math.log(2), to_beat):
            break
        law *= np.exp(gains - rate * costs)
    return rate


def peer(every_frame: bool) -> np.ndarray:
    """Walk from the last q's best frame while that gains.

    ehjax also shows that no other frame is better. `every_frame` does so up to twice the best.
    """
    rates, frame = [], 20
    for q in GRID:
        best = peer_at(q, frame, 0.0)
        for step in (-1, 1):
            while frame + step > 0 and (rate := peer_at(q, frame + step, best)) > best:
                best, frame = rate, frame + step
        others = [n for n in range(1, 2 * frame + 1) if abs(n - frame) > 1] if every_frame else []
        rates.append(max([best, *(peer_at(q, n, best) for n in others)]) / math.log(2))
    return np.array(rates)


def run() -> list[Comparison]:
    channel = ehjax.EnergyHarvestingChannel(GRID)
    ours = measure(lambda: ehjax.extended_modulo_rate(channel, tol=TOL), 50)
    require(ours.answer.converged, "extended modulo did not converge")
    rows = []
    for every_frame, name, target in [(True, "every frame", ""), (False, "nearby frames", "30×")]:
        theirs = measure(functools.partial(peer, every_frame), 5)
        note = check_agreement(ours.answer.value, theirs.answer, 2 * TOL)
        work = "extended modulo, 91 values of q, to 1e-7"
        rows.append(Comparison(work, ours, f"Blahut–Arimoto, {name}", theirs.warm, target, note))
    return rows
