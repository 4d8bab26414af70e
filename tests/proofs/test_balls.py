"""The checker's arithmetic on arrays, against python-flint's at 400 bits."""

import operator

import numpy as np
import pytest
from flint import arb, ctx, fmpq

from ehjax.proofs.checker._balls import Ball, ball, contract, enclose, entropy, log, surprise

exact = np.vectorize(lambda number: arb(float(number)), otypes=[object])


@pytest.fixture(autouse=True)
def precise():
    with ctx.workprec(400), np.errstate(under="ignore"):
        yield


def random_ball(rng, shape, spread, signs=(-1, 1)):
    """A ball, and a point on its edge."""
    mid = rng.choice(signs, shape) * 10 ** rng.uniform(*spread, shape)
    rad = abs(mid) * rng.choice([0, 1e-16, 1e-3], shape)
    return Ball(mid, rad), exact(mid) + exact(rad * rng.choice([-1, 1], shape))


def assert_encloses(found, truth):
    for mid, rad, point in zip(*map(np.ravel, (found.mid, found.rad, truth)), strict=True):
        assert abs(point - float(mid)) <= float(rad)


SPREADS = [(-1, 1), (-30, 30), (-170, -150), (-323, -300), (-323, 0)]


@pytest.mark.parametrize("spread", SPREADS)
@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv])
def test_operations(operation, spread):
    rng = np.random.default_rng(0)
    (a, x), (b, y) = random_ball(rng, 300, spread), random_ball(rng, 300, spread, signs=[1])
    with np.errstate(over="ignore", invalid="ignore"):
        found = operation(a, b)
    finite = np.isfinite(found.mid) & np.isfinite(found.rad)
    assert finite.mean() > 0.7
    assert_encloses(found[finite], operation(x, y)[finite])


@pytest.mark.parametrize("spread", SPREADS)
def test_sums_of_products(spread):
    rng = np.random.default_rng(1)
    (a, x), (b, y) = random_ball(rng, (4, 200), spread), random_ball(rng, (200, 3), spread)
    assert_encloses(contract("ij,jk->ik", a, b), x @ y)
    assert_encloses(contract("ij,jk->ik", a.mid, b.mid), exact(a.mid) @ exact(b.mid))
    assert_encloses(contract("ij,jk->i", a, b.mid), (x @ exact(b.mid)).sum(1))
    assert_encloses(a.sum(1), x.sum(1))
    assert_encloses(ball(a.mid).sum((0, 1)), exact(a.mid).sum())
    assert a.largest().contains(x.max()) and a.least(a.mid > 0).contains(x[a.mid > 0].min())


def test_a_sum_that_loses_every_small_term():
    terms = np.array([1.0] + [2.0**-54] * 4000)
    assert_encloses(ball(terms[:, None].repeat(2, 1)).sum(0), [exact(terms).sum()] * 2)


def test_logarithms_are_enclosed_tightly():
    rng = np.random.default_rng(2)
    edges = [5e-324, 2.0**-1022, 0.5, 0.7071, 1, 1.4142, 2, 1.7e308]
    near = np.outer([0.7071, 1, 1.4142], 1 + np.arange(-50, 50) * 2.0**-52).ravel()
    x = np.concatenate([edges, near, rng.uniform(0.5, 2, 3000), 10 ** rng.uniform(-320, 308, 1000)])
    found = log(x)
    assert_encloses(Ball(found.mid, found.rad / 8), np.log(exact(x)))
    assert (found.rad <= 1e-14 * abs(found.mid)).all()
    assert np.isnan(log(np.array([0.0, -1.0, np.nan])).mid).all()


@pytest.mark.parametrize("spread", [(-3, 0), (-200, -100), (-323, -300)])
def test_entropy(spread):
    chances, points = random_ball(np.random.default_rng(3), (200, 2), spread, signs=[1])
    assert_encloses(entropy(chances, 1), -(points * np.log(points)).sum(1))


@pytest.mark.parametrize("point", [0, 1e-9, 1e-3, 2e-3])
def test_entropy_of_a_ball_that_reaches_zero(point):
    truth = -arb(point) * arb(point).log() if point else arb(0)
    assert_encloses(entropy(Ball(np.array([1e-3]), np.array([1e-3])), 0), [truth])


def test_a_test_law_sums_to_at_most_one():
    found = surprise(np.array([0.1, 0.2, 0.7, 0, 1e-320]), 0)
    assert 1 - 1e-13 < np.exp(-exact(found.upper())).sum() <= 1


def test_rationals_are_enclosed():
    numbers = np.array([fmpq(1, 3), fmpq(0), fmpq(1, 10**400), fmpq(-(10**30) - 1, 7)])
    assert_encloses(enclose(numbers), [arb(number) for number in numbers])


def test_a_divisor_that_may_be_zero_proves_nothing():
    with np.errstate(all="ignore"):
        assert not (ball(np.ones(1)) / Ball(np.ones(1), np.ones(1))).largest().is_finite()
