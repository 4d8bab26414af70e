import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ehjax import Result, Sweep
from ehjax.sweeps._layout import result_cell


def table(lower, upper, stderr=0.0, converged=True, feedback=False, **more):
    row = {"q": 0.5, "rate": "capacity", "value": lower, "lower": lower, "upper": upper}
    row |= {"stderr": stderr, "converged": converged, "feedback": feedback} | more
    columns = np.broadcast_arrays(*map(np.atleast_1d, row.values()))
    return Sweep(dict(zip(row, columns, strict=True)))


@pytest.mark.parametrize(
    ("row", "text"),
    [
        (table(0.61128490412, 0.61128490413), "0.6112849041"),
        (table(0.61128490412, 0.6112854), "0.611285"),
        (table(0.7751, 0.8021, converged=False), "[0.775, 0.803] !"),
        (table(0.34009, 0.34111, stderr=1e-4, feedback=True), "[0.3400, 0.3412] sf"),
        (table(0.5000001, 0.5000003, stderr=1e-8), "[0.50000010, 0.50000030] s"),
        (table(-0.0, 0.0), "0.0000000000"),
        (table(0.25, np.inf, converged=False), "[0.250000, inf] !"),
        (table(np.nan, np.nan, converged=False), "[nan, nan] !"),
    ],
)
def test_cells_show_what_the_bracket_supports(row, text):
    assert str(result_cell(row.columns, 0)) == text


@given(st.floats(0, 3), st.floats(-15, 0))
def test_no_printed_digit_is_wrong(lower, log_width):
    upper = lower + 10**log_width
    numbers = re.findall(r"\d+\.\d+", result_cell(table(lower, upper).columns, 0).text)
    if len(numbers) == 2:
        assert float(numbers[0]) <= lower and upper <= float(numbers[1])
    else:
        unit = 10.0 ** -len(numbers[0].split(".")[1])
        assert max(abs(float(numbers[0]) - end) for end in (lower, upper)) <= unit


def test_display_names_the_settings_and_explains_the_marks():
    rows = table(0.5, 0.55, stderr=0.01, battery=[2, 3], crossover=0.1, alphabet=2, kind="<b>")
    assert repr(rows).splitlines() == [
        "battery  q    capacity",
        "2        0.5  [0.500, 0.550] s",
        "3        0.5  [0.500, 0.550] s",
        "",
        "bits per channel use; crossover = 0.1, kind = <b>",
        "s  rests on simulation; a simulated end is a 99.9% confidence limit",
    ]
    assert "kind = &lt;b&gt;" in rows._repr_html_()


def test_a_long_sweep_is_displayed_in_part():
    rows = table(0.5, 0.5, q=np.linspace(0, 1, 1000))
    assert len(str(rows).splitlines()) < 30
    assert len(repr(rows).splitlines()) < 10 and "1,000 rows" in repr(rows)
    assert "first 25 points" in rows._repr_html_()


def test_pandas_accepts_the_rows_and_the_columns():
    import pandas

    rows = table(0.5, 0.6, battery=[2, 3])
    frame = pandas.DataFrame(rows.rows())
    assert frame["battery"].tolist() == [2, 3]
    assert frame["converged"].dtype == bool
    assert frame.to_dict() == pandas.DataFrame(rows.columns).to_dict()


def test_a_data_frame_is_a_copy_with_the_metadata():
    rows = Sweep(table(0.5, 0.6, battery=[2, 3]).columns, None, {"seed": 4})
    frame = rows.to_pandas()
    assert frame.to_dict("records") == rows.rows() and frame.attrs == {"seed": 4}
    frame.loc[0, "battery"] = 9
    assert rows["battery"][0] == 2


def test_xarray_keeps_the_order_of_each_axis_and_marks_what_is_absent():
    rows = table([1.0, 2.0, 3.0], 4.0, q=[0.8, 0.2, 0.8], battery=[3, 3, 1], costs="unit")
    grid = rows.to_xarray()
    assert grid["value"].dims == ("battery", "q", "rate") and grid["costs"] == "unit"
    np.testing.assert_equal(grid["value"].sel(rate="capacity").values, [[1, 2], [3, np.nan]])
    assert grid["converged"].values.ravel().tolist() == [True, True, True, False]
    assert rows.select(q=0.2).to_xarray()["upper"].shape == (1, 1)
    with pytest.raises(ValueError, match="several rows have the same q, rate"):
        table([1.0, 2.0], 4.0).to_xarray()


def test_a_result_has_a_row_for_each_place_of_its_grid():
    values = np.arange(6.0).reshape(2, 3)
    result = Result(values, values, values + 1, 0 * values, values > 1, {})
    frame = result.to_pandas()
    assert frame.loc[1, 2].tolist() == [5, 5, 6, 0, True]
    assert frame["upper"].unstack().to_numpy().tolist() == (values + 1).tolist()
    assert result[1].to_pandas()["value"].to_dict() == {0: 3, 1: 4, 2: 5}
    assert result[0, 0].to_pandas().to_dict("records")[0]["converged"] is False


def test_select_forgives_rounding_but_not_absence():
    rows = table(0.5, 0.6, q=np.linspace(0, 1, 11))
    assert len(rows.select(q=[0.3, 0.7], rate="capacity")) == 2
    with pytest.raises(ValueError, match="no row has rate = 'genie'"):
        rows.select(rate="genie")
    with pytest.raises(ValueError, match="no column 'battery'"):
        rows.select(battery=1)
    with pytest.raises(KeyError, match="select"):
        rows["capacity"]


def test_select_forgives_float32_on_either_side():
    single = np.float32(0.1) * np.arange(1, 10, dtype=np.float32)
    rows = table(0.5, 0.6, q=single.astype(float))
    assert [len(rows.select(q=tenths / 10)) for tenths in range(1, 10)] == [1] * 9
    assert len(table(0.5, 0.6, q=np.arange(11) / 10).select(q=single)) == 9
    assert len(table(0.5, 0.6, snr=np.arange(-0.3, 0.4, 0.1)).select(snr=0)) == 1


def test_select_keeps_close_values_apart():
    rows = table(0.5, 0.6, q=[1e-15, 0.3, 0.30000001, 0.5])
    assert rows.select(q=0.3)["q"].tolist() == [0.3]
    for absent in (0, 0.30000002, 0.5000001):
        with pytest.raises(ValueError, match="no row"):
            rows.select(q=absent)
