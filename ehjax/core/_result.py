"""The one result type."""

import html
import math
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ehjax.core._checks import known_value

_ROWS_SHOWN = 12


class Result(eqx.Module):
    """A rate in bits per channel use, with its error. Every field has the shape of q.

    Attributes:
        value: The figure to quote: the lower end for a rate or the capacity, the upper end for an
            upper bound, the mean for a simulation.
        lower: Lower end of the bracket, truncation included; of a 99.9% interval if simulated.
        upper: Upper end of the same bracket.
        stderr: Standard error; 0 where nothing was simulated.
        converged: Whether the tolerance was met. Never true beside a NaN.
        params: What attains the value, by name: a law, a frame, a source or a policy.
    """

    value: Float[Array, "*q"]
    lower: Float[Array, "*q"]
    upper: Float[Array, "*q"]
    stderr: Float[Array, "*q"]
    converged: Bool[Array, "*q"]
    params: Any

    def __repr__(self) -> str:
        rows = self._rows()
        if rows is None:
            return eqx.tree_pformat(self)
        lines = [", ".join(f"{name}={text}" for name, text in row.items()) for row in rows]
        name = type(self).__name__
        if np.ndim(self.value) == 0:
            return f"{name}({lines[0]})"
        more = ["..."] if np.size(self.value) > len(lines) else []
        return "\n  ".join([f"{name} of shape {np.shape(self.value)}:", *lines, *more])

    def _repr_html_(self) -> str | None:
        rows = self._rows()
        if not rows:
            return None
        head = "".join(f"<th>{name}</th>" for name in rows[0])
        body = "".join(
            "<tr>" + "".join(f"<td>{html.escape(text)}</td>" for text in row.values()) + "</tr>"
            for row in rows
        )
        size = np.size(self.value)
        shown = f", first {len(rows)} of {size}" if size > len(rows) else ""
        return f"<table><caption>bits per use{shown}</caption><tr>{head}</tr>{body}</table>"

    def _rows(self) -> list[dict[str, str]] | None:
        columns = []
        for field in (self.value, self.lower, self.upper, self.stderr, self.converged):
            known = known_value(field)
            if known is None or known.dtype.kind not in "fb":
                return None
            columns.append(known.ravel()[:_ROWS_SHOWN].tolist())
        return [_describe(*row) for row in zip(*columns, strict=True)]


def bracket(
    lower: Float[Array, "*q"],
    upper: Float[Array, "*q"],
    *,
    quote: Literal["lower", "upper"],
    tol: Float[ArrayLike, ""],
    params: Any,
    magnitude: Float[ArrayLike, "*q"] = 0.0,
) -> Result:
    """A deterministic result from its two ends in bits, widened to cover rounding.

    `magnitude` is the size of any terms that cancelled in the ends.
    """
    lower, upper = jnp.asarray(lower), jnp.asarray(upper)
    size = jax.lax.stop_gradient(jnp.abs(lower) + jnp.abs(magnitude))
    rounding = 64 * jnp.finfo(lower.dtype).eps * size
    lower, upper = lower - rounding, upper + rounding
    # The ends come from different sums, which rounding can still leave a hair out of order.
    crossing = jax.lax.stop_gradient(jnp.maximum(lower - upper, 0))
    lower, upper = lower - crossing, upper + crossing
    return Result(
        value=lower if quote == "lower" else upper,
        lower=lower,
        upper=upper,
        stderr=jnp.zeros_like(lower),
        converged=upper - lower <= tol,
        params=params,
    )


def _describe(
    value: float, lower: float, upper: float, stderr: float, converged: bool
) -> dict[str, str]:
    width = upper - lower
    decimals = min(max(1 - math.floor(math.log10(width)), 4), 12) if 0 < width < math.inf else 12
    return {
        "value": f"{value:.{decimals}f}",
        "lower": f"{np.floor(lower * 10**decimals) / 10**decimals:.{decimals}f}",
        "upper": f"{np.ceil(upper * 10**decimals) / 10**decimals:.{decimals}f}",
        "stderr": f"{stderr:.2g}",
        "converged": str(converged),
    }
