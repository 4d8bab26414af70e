"""What must hold of every result, whatever the channel."""

import numpy as np


def assert_where(holds, what):
    assert np.all(holds), f"{what} at draws {np.flatnonzero(~np.asarray(holds))[:10].tolist()}"


def assert_sound(result, trivial, name=""):
    """No NaN, and 0 ≤ lower ≤ value ≤ upper ≤ the trivial bound."""
    ends = np.stack([result.lower, result.value, result.upper])
    assert_where(np.isfinite(ends).all(0) & np.isfinite(result.stderr), f"{name}: NaN")
    assert_where((np.diff(ends, axis=0) >= 0).all(0), f"{name}: ends out of order")
    assert_where((ends[0] >= 0) & (ends[2] <= trivial), f"{name}: outside 0 to {trivial}")


def assert_closed(result, trivial, name=""):
    assert_sound(result, trivial, name)
    assert_where(result.converged & (result.upper - result.lower <= 1e-9), f"{name}: open")


def assert_rates_below_bounds(rates, bounds):
    """Both map names to results. A simulated lower end may be off by two more standard errors."""
    for rate_name, rate in rates.items():
        for bound_name, bound in bounds.items():
            below = rate.lower - 2 * rate.stderr <= bound.upper
            assert_where(below, f"{rate_name} is above {bound_name}")
