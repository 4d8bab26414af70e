import numpy as np
import pytest

from ehjax import EnergyHarvestingChannel
from ehjax.sweeps._grid import parse_grid
from ehjax.sweeps._plan import _sizer, covering_rates
from ehjax.sweeps._rates import RATES, rate_names


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0.1,0.5", [0.1, 0.5]),
        (" 0.1 ,  0.5, ", [0.1, 0.5]),
        ("0.1 .5;1", [0.1, 0.5, 1]),
        ("1E-2", [0.01]),
        ("0,0.5,1", [0, 0.5, 1]),
        ("0.1 : 0.3 : 0.1, 0.9", [0.1, 0.2, 0.3, 0.9]),
        ("0.1:0.6:0.2", [0.1, 0.3, 0.5]),
        ("0.3:0.1:-0.1", [0.3, 0.2, 0.1]),
        ("0.5:0.5:0.1", [0.5]),
    ],
)
def test_lists_and_ranges(text, values):
    assert parse_grid(text, "q") == values


def test_a_range_includes_its_stop_and_gathers_no_rounding():
    assert parse_grid("0.05:0.95:0.01", "q") == (np.arange(5, 96) / 100).tolist()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,5", "decimal point as a point: 0.5"),
        ("0,01", "decimal point as a point: 0.01"),
        ("0,1;0,2", "decimal point"),
        ("0,1:0,9:0,1", "decimal point"),
        (" , ", "empty"),
        ("0.1:0.9:0", "step 0"),
        ("0.9:0.1:0.1", "empty"),
        ("0.1:0.9", "start:stop:step"),
        ("0:inf:1", "finite"),
        ("half", "must be a number, got 'half'"),
        ("50%", "must be a number"),
        ("1e-400", "range of floats"),
        ("1e99999999999999999999", "range of floats"),
    ],
)
def test_bad_grids_name_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_grid(text, "q")


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("0.1:0.1:0.9", "0.1:0.9:0.1"),
        ("0:0.1:1", "0:1:0.1"),
        ("0.05:0.01:0.95", "0.05:0.95:0.01"),
        ("1:-0.1:0", "1:0:-0.1"),
        ("-10:2:10", "-10:10:2"),
        ("10:-2:-10", "10:-10:-2"),
        ("1:1:4", "1:4:1"),
    ],
)
def test_matlab_order_is_refused_with_both_orders(text, meant):
    with pytest.raises(ValueError, match=f"start:step:stop.*start:stop:step.*write {meant},"):
        parse_grid(text, "x", probabilities=False)
    assert len(parse_grid(meant, "x", probabilities=False)) > 3


def test_other_numbers_than_probabilities_need_no_step_and_may_start_at_zero():
    assert parse_grid("1:4", "battery", probabilities=False) == [1, 2, 3, 4]
    assert parse_grid("-1.5:0.5, 0,3,6", "snr_db", probabilities=False) == [
        -1.5,
        -0.5,
        0.5,
        0,
        3,
        6,
    ]
    with pytest.raises(ValueError, match="miss the stop"):
        parse_grid("0:2.5", "snr_db", probabilities=False)


def test_zero_comma_one_is_both_ends_with_a_warning(caplog):
    assert parse_grid("0,1", "q") == [0, 1]
    assert "one tenth is 0.1" in caplog.text


@pytest.mark.parametrize("text", ["0:1:1e-12", "0:1:1e-300"])
def test_a_huge_range_is_refused_before_it_is_built(text):
    with pytest.raises(ValueError, match="limit of 2,000,000"):
        parse_grid(text, "q")


def test_rates_in_any_case_and_spacing():
    typed = " Capacity, LEAKAGE  markov 2,Zero Storage,infinite_storage, markov0,capacity"
    expected = ["capacity", "leakage", "markov2", "zero-storage", "infinite-storage", "iid"]
    assert rate_names(typed) == expected


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("capcity", "did you mean 'capacity'"),
        ("extended_modulo_rate", "did you mean 'extended'"),
        ("zero", "did you mean 'zero-storage'"),
        ("markov", "did you mean 'markov1'"),
        ("markov40", "limit of 8, got 40"),
        ("shannon", "the rates are genie"),
        ([], "no rate was named"),
        ([len], "must be names"),
    ],
)
def test_a_mistyped_rate_gets_a_suggestion(typed, cause):
    with pytest.raises(ValueError, match=cause):
        rate_names(typed)


@pytest.mark.parametrize("name", RATES)
def test_every_named_function_exists_and_covers_the_papers_channel(name):
    assert callable(RATES[name].function)
    assert covering_rates([name], [EnergyHarvestingChannel(0.5)]) == [name]
    if sizer := _sizer(name):
        assert max(sizer(0.005, 1e-9).values()) > max(sizer(0.5, 1e-9).values())


def test_the_named_markov_orders_are_those_of_a_source():
    from ehjax.channels._source import MAX_ORDER

    assert {rate.order for rate in RATES.values()} == {None, *range(MAX_ORDER + 1)}
