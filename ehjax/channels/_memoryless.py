"""A channel without a state, with an optional budget on the mean cost of its inputs."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ehjax.channels._channel import MAX_KERNEL_ENTRIES, Channel, refuse_real_output
from ehjax.channels._parameters import Shape, batch_shapes, short_repr
from ehjax.channels.noise._gaussian import GaussianNoise
from ehjax.core._checks import (
    finite_reals,
    float_array,
    known_value,
    probability_rows,
    size_of,
    within_limit,
)
from ehjax.core._derivatives import warn_of_ambiguous_gradient


class MemorylessChannel(Channel):
    """A memoryless channel with finitely many inputs.

    Further axes in front of any argument hold a batch of channels, and give results of that shape.

    Args:
        matrix: `matrix[x, y]` = p(y | x). Each row sums to 1. Or a `GaussianNoise`.
        costs: The cost of each input, any real number.
        budget: The most that the inputs may cost on average. It comes together with `costs`.
            `capacity` honours it, and a function that cannot do so refuses the channel.
    """

    matrix: Float[Array, "*batch x y"] | GaussianNoise
    costs: Float[Array, "*batch x"] | None
    budget: Float[Array, "*batch"] | None

    def __init__(
        self,
        matrix: Float[ArrayLike, "*batch x y"] | list | GaussianNoise,
        costs: Float[ArrayLike, "*batch x"] | Sequence[float] | None = None,
        budget: Float[ArrayLike, "*batch"] | Sequence[float] | None = None,
    ) -> None:
        given: Any = matrix, costs, budget
        self.matrix, self.costs, self.budget = given
        self.matrix, self.costs, self.budget = self._constructed_fields().values()
        self._spread()._affordable_budget()
        warn_of_ambiguous_gradient(self.matrix, "matrix")

    def __repr__(self) -> str:
        return short_repr(self, matrix=self.matrix, costs=self.costs, budget=self.budget)

    @property
    def kernel(self) -> Float[Array, "*batch 1 x y 1"]:
        """The matrix as a kernel with one state. A kernel cannot hold a budget, so that raises."""
        self._refuse_budget()
        return self._finite_matrix[..., None, :, :, None]

    @property
    def input_kernel(self) -> Float[Array, "*batch 1 x y 1"]:
        """The kernel itself, since the inputs are the symbols sent."""
        return self.kernel

    @property
    def _symbol_shape(self) -> Shape:
        self._refuse_budget()
        return 1, *np.shape(self._finite_matrix)[-2:], 1

    @property
    def feasible(self) -> Bool[np.ndarray, "1 x"]:
        """Every symbol can be sent."""
        return np.ones((1, _input_count(self.matrix)), bool)

    @property
    def _finite_matrix(self) -> Float[Array, "*batch x y"]:
        if isinstance(self.matrix, GaussianNoise):
            refuse_real_output()
        return self.matrix

    @property
    def _gaussian(self) -> GaussianNoise | None:
        return self.matrix if isinstance(self.matrix, GaussianNoise) else None

    def _through(self, matrix: Float[ArrayLike, "*batch x y"]) -> "MemorylessChannel":
        return self._with(matrix=matrix)

    def _refuse_budget(self) -> None:
        if self.budget is not None:
            raise ValueError(
                "this would ignore the channel's cost budget; use capacity, which honours it, or "
                "leave it out with MemorylessChannel(channel.matrix)"
            )

    def _batch_shapes(self) -> dict[str, Shape]:
        return batch_shapes(self, matrix=2, costs=1, budget=0)

    def _checked_fields(self) -> dict[str, Any]:
        matrix = _checked_matrix(self.matrix)
        if self.costs is None and self.budget is None:
            return {"matrix": matrix, "costs": None, "budget": None}
        if self.costs is None or self.budget is None:
            raise ValueError("costs and budget come together: the mean cost is at most the budget")
        within_limit(size_of(self.costs), MAX_KERNEL_ENTRIES, "costs")
        costs = finite_reals(self.costs, "costs")
        if costs.shape[-1:] != (_input_count(matrix),):
            raise ValueError(
                f"costs needs one entry for each of the {_input_count(matrix)} inputs, "
                f"got shape {costs.shape}"
            )
        return {"matrix": matrix, "costs": costs, "budget": finite_reals(self.budget, "budget")}

    def _checked(self) -> "MemorylessChannel":
        channel = super()._checked()
        return channel._with(budget=channel._affordable_budget())

    def _affordable_budget(self) -> Float[Array, "*batch"] | None:
        """The budget, if some input is within it; otherwise an error, or NaN if traced."""
        if self.costs is None or self.budget is None:
            return None
        costs, budget = known_value(self.costs), known_value(self.budget)
        if costs is None or budget is None:
            affordable = (self.costs <= self.budget[..., None]).any(-1)
            return self.budget * jnp.where(affordable, 1.0, jnp.nan)
        cheapest, budget = np.broadcast_arrays(costs.min(-1), budget)
        if (short := budget < cheapest).any():
            raise ValueError(
                f"the budget {budget[short].flat[0]:.15g} is below the cost of the cheapest "
                f"input, {cheapest[short].flat[0]:.15g}"
            )
        return self.budget


def _checked_matrix(given: Any) -> Float[Array, "*batch x y"] | GaussianNoise:
    if isinstance(given, GaussianNoise):
        return given._checked()
    within_limit(size_of(given), MAX_KERNEL_ENTRIES, "the matrix")
    matrix = float_array(given, "matrix")
    if matrix.ndim < 2:
        raise ValueError(f"matrix must have shape (inputs, outputs), got {matrix.shape}")
    return probability_rows(matrix, "matrix")


def _input_count(matrix: Float[Array, "*batch x y"] | GaussianNoise) -> int:
    return matrix._symbols if isinstance(matrix, GaussianNoise) else np.shape(matrix)[-2]
