import numpy as np
import pytest
from matplotlib.figure import Figure

from ehjax import Sweep, plot_sweep
from ehjax.reports._style import figure_in, rate_style
from ehjax.sweeps._rates import RATES


def table(**changes):
    row = {"q": [0.8, 0.2, 0.5], "rate": "capacity", "value": [0.9, 0.4, 0.7]}
    row |= {"lower": row["value"], "upper": [0.95, 0.5, 0.8], "stderr": 0.0}
    row |= {"converged": True, "feedback": False} | changes
    return Sweep(dict(zip(row, np.broadcast_arrays(*row.values()), strict=True)))


def draw(rows, **keywords):
    return plot_sweep(rows, Figure().add_subplot(), **keywords)


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_curve_is_the_value_and_the_band_the_bracket():
    ax = draw(table())
    assert ax.lines[0].get_xydata().tolist() == [[0.2, 0.4], [0.5, 0.7], [0.8, 0.9]]
    corners = set(map(tuple, ax.collections[0].get_paths()[0].vertices.tolist()))
    assert corners == {(0.2, 0.4), (0.5, 0.7), (0.8, 0.9), (0.2, 0.5), (0.5, 0.8), (0.8, 0.95)}


def test_the_legend_says_what_the_line_and_the_band_of_an_open_bracket_are():
    band = "Band: the true value lies within"
    assert labels(draw(table())) == ["Capacity (lower bound)", band]
    bound = table(rate="genie", value=[0.95, 0.5, 0.8], lower=0.3)
    assert labels(draw(bound)) == ["Genie bound (upper bound)", band]
    assert labels(draw(table(lower=0.3))) == ["Capacity", band]
    assert labels(draw(table(upper=[0.9, 0.4, 0.700001]))) == ["Capacity"]


def test_simulation_feedback_and_failure_are_marked():
    ax = draw(table(stderr=0.01, feedback=True, converged=[True, False, True]))
    assert labels(ax) == [
        "Capacity (with feedback, simulated, lower bound)",
        "Band: the true value lies within (99.9% if simulated)",
        "Did not converge",
    ]
    assert ax.lines[-1].get_xydata().tolist() == [[0.2, 0.4]]


def test_each_setting_gets_a_curve_of_its_own():
    ax = draw(table(battery=[1, 2, 2], crossover=0.1, upper=[0.9, 0.4, 0.7]))
    assert labels(ax) == ["Capacity, battery = 1", "Capacity, battery = 2"]
    assert ax.lines[0].get_marker() != ax.lines[1].get_marker()
    assert ax.get_title() == "crossover = 0.1"


def test_with_one_q_the_swept_setting_is_the_axis():
    ax = draw(table(q=0.5, battery=[3, 1, 2]))
    assert (ax.get_xlabel(), ax.get_title()) == ("battery", "q = 0.5")
    assert ax.lines[0].get_xydata().tolist() == [[1, 0.4], [2, 0.7], [3, 0.9]]
    with pytest.raises(ValueError, match="x must be one of q, battery"):
        draw(table(battery=1), x="noise")


def test_labels_from_a_file_stay_text(tmp_path):
    label = r"_costs $\oops{ and $5"
    with figure_in(tmp_path / "figure.svg") as ax:
        plot_sweep(table(rate=label, note="$x^$", upper=[0.9, 0.4, 0.7]), ax)
    assert labels(ax) == [label.replace("$", r"\$")]
    assert (tmp_path / "figure.svg").stat().st_size > 1000


def test_named_rates_differ_without_colour():
    styles = [rate_style(name, index) for index, name in enumerate(RATES)]
    assert len({(style["linestyle"], style["marker"]) for style in styles}) == len(RATES)


def test_too_many_curves_are_refused():
    many = table(q=np.linspace(0, 1, 99), value=0.5, lower=0.5, upper=0.5, taps=np.arange(99))
    with pytest.raises(ValueError, match="each rate and taps is past the limit of 60"):
        draw(many)


def test_q_runs_from_0_to_1_except_in_a_close_up():
    assert draw(table()).get_xlim() == (0, 1)
    assert draw(table(q=[0.001, 0.002, 0.01])).get_xlim()[1] < 0.02


def test_a_new_figure_has_the_common_style_and_changes_no_setting():
    from matplotlib import pyplot

    ax = plot_sweep(table())
    pyplot.close(ax.figure)
    assert ax.xaxis.label.get_fontfamily()[0] == "STIXGeneral"
    assert pyplot.rcParams["font.family"][0] != "STIXGeneral"


def test_a_sweep_without_q_is_drawn_against_any_setting():
    columns = table(snr_db=[6, 0, 3], battery=[1, 1, 2], mode=["night", "day", "dusk"]).columns
    rows = Sweep({name: values for name, values in columns.items() if name != "q"})
    assert draw(rows).get_xlabel() == "Signal-to-noise ratio (dB)"
    ax = draw(rows, x="mode")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["night", "day", "dusk"]
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[0, 0.9]], [[1, 0.4]], [[2, 0.7]]]
    with pytest.raises(ValueError, match="x must be one of snr_db, battery, mode"):
        draw(rows, x="q")
