"""Brackets that hold for Gaussian noise with continuous outputs.

A receiver can quantise the continuous output, and can draw the continuous output from that of
the better channel. So a capacity, or a bound that is a maximum over all codes, is at least that
of the quantised channel and at most that of the better one.
"""

import numpy as np

from ehjax.sweeps._piece import Piece


def for_continuous_outputs(
    quantised: Piece, better: Piece, quotes_upper: bool, tol: float | None
) -> Piece:
    """The lower ends and optimisers of `quantised`, with the upper ends of `better`."""
    _, lower, _, stderr, lower_converged = quantised.figures
    _, _, upper, _, upper_converged = better.figures
    converged = (lower_converged == 1) & (upper_converged == 1) & (lower <= upper)
    if tol is not None:
        converged &= upper - lower <= tol
    figures = np.stack([upper if quotes_upper else lower, lower, upper, stderr, converged])
    return Piece(quantised.rows, figures, quantised.params)
