import json
from decimal import Decimal
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ehjax
from ehjax.exact._path_judge import path_bound
from ehjax.proofs.checker._verify import proved_ends

TEXT = (Path(__file__).parents[1] / "samples" / "proof.json").read_text()
PROOF = json.loads(TEXT)


def test_the_sample_holds():
    verdict = ehjax.verify(TEXT)
    assert (verdict.holds, verdict.reason) == (True, "")
    assert (verdict.q, verdict.alphabet) == (Decimal("0.5"), 2)
    assert verdict.digits == "0.611284904"


@pytest.mark.parametrize(("q", "alphabet"), [("0.05", 2), (0.37, 5), ("0.999", 3)])
def test_ball_arithmetic_confirms_both_ends_of_the_float_bracket(q, alphabet):
    proof = ehjax.certify(q, alphabet=alphabet, tol=1e-10)
    verdict = ehjax.verify(json.dumps(proof, allow_nan=False))
    result = ehjax.capacity(ehjax.EnergyHarvestingChannel(float(q), alphabet=alphabet), tol=1e-10)
    assert verdict.holds and verdict.q == Decimal(str(q))
    assert 0 <= float(verdict.lower) - result.lower < 1e-12
    assert 0 <= result.upper - float(verdict.upper) < 1e-12


@pytest.mark.parametrize(("q", "digits"), [("0", "0.000000000000000"), ("1", "1.000000000000000")])
def test_the_end_points(q, digits):
    assert ehjax.verify(ehjax.certify(q)).digits == digits


def test_any_rho_bounds_the_capacity_and_both_codes_agree():
    noise = np.random.default_rng(0).normal(size=(6, len(PROOF["rho"])))
    for rho in PROOF["rho"] + noise * np.logspace(-6, 0, 6)[:, None]:
        nats = float(jax.jit(path_bound)(0.5, 1.0, jnp.asarray(rho), len(rho) - 1))
        bound = float(proved_ends(PROOF | {"rho": rho.tolist()})[1])
        assert bound > float(PROOF["upper"])
        assert bound == pytest.approx(min(nats / np.log(2), 1), abs=1e-13)


def nudged(name, by):
    return {name: str(Decimal(PROOF[name]) + Decimal(by))}


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"q": "0.500000001"}, "rho gives"),
        ({"q": 0.499999999}, "the policy achieves"),
        ({"q": "1"}, "rho gives"),
        ({"alphabet": 3}, "rho gives"),
        (nudged("lower", "1e-15"), "the policy achieves"),
        (nudged("upper", "-1e-15"), "rho gives"),
        ({"lower": PROOF["upper"], "upper": PROOF["lower"]}, "; "),
        ({"upper": "-1"}, "rho gives"),
        ({"policy": [[[1, 1], [2, 1]], *PROOF["policy"][1:]]}, "the policy achieves"),
        ({"policy": PROOF["policy"][:5]}, "the policy achieves"),
        ({"rho": [PROOF["rho"][0] - 1e-3, *PROOF["rho"][1:]]}, "rho gives"),
        ({"rho": PROOF["rho"][:5]}, "rho gives"),
        ({"rho": [*PROOF["rho"][:-1], -1e300]}, "rho gives"),
        ({"rho": [1e300, 0]}, "rho gives"),
    ],
)
def test_a_claim_that_no_longer_follows_is_false(change, reason):
    verdict = ehjax.verify(PROOF | change)
    assert not verdict.holds and verdict.digits == ""
    assert reason in verdict.reason


def test_a_weaker_claim_holds_with_fewer_digits():
    assert ehjax.verify(PROOF | {"lower": "0.611", "upper": "0.6119"}).digits == "0.611"
    assert ehjax.verify(PROOF | {"lower": "0.6", "upper": "1.0"}).digits == ""


def test_weights_count_only_by_their_ratios():
    policy = [[[wait, 3 * Decimal(str(w))] for wait, w in row] for row in PROOF["policy"]]
    assert ehjax.verify(json.dumps(PROOF | {"policy": policy}, default=str)).holds


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_proof_saved_by_another_program_holds(encoding):
    resaved = PROOF | {"version": 1.0, "alphabet": "2", "q": 0.5}
    assert ehjax.verify(json.dumps(resaved, indent=2, sort_keys=True).encode(encoding)).holds


MALFORMED = {
    "not valid JSON": TEXT[:-20],
    "not valid JSON: maximum recursion": "[" * 10**5,
    "not a proof": "[]",
    "expected the JSON text": None,
    "stands twice": '{"upper": "0.5", ' + TEXT[1:],
    "no 'rho'": {name: value for name, value in PROOF.items() if name != "rho"},
    "version 5": PROOF | {"version": 5},
    r"q must lie in \[0, 1\], got 1.5": PROOF | {"q": "1.5"},
    "q must be a finite decimal": PROOF | {"q": "1e-99999999"},
    "lower must be a finite decimal": PROOF | {"lower": None},
    "upper must be a finite decimal": PROOF | {"upper": "Infinity"},
    "alphabet must be a whole number": PROOF | {"alphabet": 1},
    "entry of rho": PROOF | {"rho": [float("nan")]},
    "rho must be a list": PROOF | {"rho": []},
    "limit of 20,000": PROOF | {"rho": [0] * 20_001},
    "must hold pairs": PROOF | {"policy": [[0.5, 0.5]]},
    "a wait in row 0 .* got 0": PROOF | {"policy": [[[0, 1]]]},
    "a wait in row 0 .* got 1000000000": PROOF | {"policy": [[[10**9, 1]]]},
    "must not be negative": PROOF | {"policy": [[[1, 2], [2, -1]]]},
    "nor all 0": PROOF | {"policy": [[[1, 0]]]},
}


@pytest.mark.parametrize("cause", MALFORMED)
def test_a_malformed_proof_names_the_cause(cause):
    with pytest.raises(ValueError, match=cause):
        ehjax.verify(MALFORMED[cause])


@pytest.mark.parametrize(("q", "cause"), [("1.5", r"\[0, 1\]"), ("0,5", "one decimal number")])
def test_certify_refuses_a_bad_q(q, cause):
    with pytest.raises(ValueError, match=cause):
        ehjax.certify(q)


def test_a_version_1_proof_with_a_key_that_it_does_not_use_is_refused():
    with pytest.raises(ValueError, match="unknown key 'battery'"):
        ehjax.verify(ehjax.certify(1) | {"battery": 4})
