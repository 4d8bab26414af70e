"""The shared bisection ends at the last place, at any scale and on either side of zero."""

import jax
import numpy as np
import pytest

from ehjax.core._bisection import last_where


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_it_finds_the_very_float(dtype):
    wanted = np.array([-np.inf, -3e37, -1e-30, 1e-30, 0.1, 7.0, 3e37, np.inf], dtype)
    with jax.enable_x64(dtype is np.float64):
        found = last_where(lambda x: x <= wanted, np.full(8, -np.inf), np.inf)
    np.testing.assert_array_equal(found, wanted, strict=True)


def test_it_stays_within_its_ends():
    found = last_where(lambda x: x < 2, 3.0, 4.0)
    assert found == 3
    lows, highs = np.array([0, 0, 1, np.nan]), np.array([1, 4, 1, 4])
    found = last_where(lambda x: x < 2, lows, highs)
    np.testing.assert_array_equal(found, [1, np.nextafter(2, 0), 1, np.nan])
