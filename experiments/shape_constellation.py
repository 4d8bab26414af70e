"""Shape 16 complex points and their probabilities together with Adam, under a power constraint.

Usage: python experiments/shape_constellation.py [ES_N0_DB]. It writes to results/.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.style
import numpy as np
import optax
from matplotlib.figure import Figure

import ehjax

jax.config.update("jax_enable_x64", True)

STEPS = 300
OUT = Path("results")
# Real and imaginary parts are kept apart, since optimisers differ on complex gradients.
Params = dict[str, jax.Array]


def constellation(params: Params) -> tuple[jax.Array, jax.Array]:
    """The points, scaled to a mean energy of 1, and their probabilities."""
    points, probs = params["real"] + 1j * params["imag"], jax.nn.softmax(params["logits"])
    return points / jnp.sqrt(probs @ jnp.abs(points) ** 2), probs


def rate(params: Params, sigma: float, tol: float = 1e-3) -> ehjax.Result:
    points, probs = constellation(params)
    channel = ehjax.MemorylessChannel(ehjax.GaussianNoise(points, sigma))
    return ehjax.source_rate(channel, ehjax.MarkovSource(probs[None]), tol=tol)


def shaped(params: Params, sigma: float) -> Params:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))

    @jax.jit
    def step(params: Params, state: optax.OptState) -> tuple[Params, optax.OptState]:
        updates, state = optimizer.update(jax.grad(lambda p: -rate(p, sigma).value)(params), state)
        return optax.apply_updates(params, updates), state

    state = optimizer.init(params)
    for _ in range(STEPS):
        params, state = step(params, state)
    return params


@matplotlib.style.context("ehjax.figures")
def draw(designs: dict[str, Params]) -> None:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    for ax, name in zip(figure.subplots(1, 2, sharex=True, sharey=True), designs, strict=True):
        points, probs = constellation(designs[name])
        ax.scatter(points.real, points.imag, s=1500 * probs)
        ax.set(title=name, xlabel="I", ylabel="Q", aspect="equal")
    OUT.mkdir(exist_ok=True)
    figure.savefig(OUT / "shape_constellation.png", dpi=130)


if __name__ == "__main__":
    es_n0 = 10 ** ((float(sys.argv[1]) if len(sys.argv) > 1 else 9.0) / 10)
    sigma, square = (2 * es_n0) ** -0.5, ehjax.qam(16)
    uniform = jax.tree.map(jnp.asarray, {"real": square.real, "imag": square.imag})
    uniform["logits"] = jnp.zeros(16)
    # Gradients would keep the square's symmetry, so start a little off it.
    rng = np.random.default_rng(0)
    start = jax.tree.map(lambda x: x + 0.1 * rng.normal(size=16), uniform)
    designs = {"16-QAM": uniform, "shaped": shaped(start, sigma)}
    for name, params in designs.items():
        result = rate(params, sigma, tol=1e-5)
        print(f"{name:>15}: {result.lower:.5f} to {result.upper:.5f} bits")
    print(f"Gaussian inputs: {np.log2(1 + es_n0):.5f} bits")
    draw(designs)
