import numpy as np
import pandas as pd
import pytest

import ehjax
from ehjax.throughput._sizing import battery_for_share

HOURS = pd.date_range("2024-06-01", periods=240, freq="h")
CLOUDS = np.repeat([1, 1, 0.2, 0.2, 0.3, 1, 1, 1, 0.2, 1], 24)
LIGHT = (800 * CLOUDS * np.maximum(np.sin(np.pi * (HOURS.hour - 6) / 12), 0)).to_numpy().round()
COMMAND = "throughput site.csv --scale 1e-4 --noise 1e-3 --quiet"


@pytest.fixture
def run(ehjax_here):
    pd.Series(LIGHT, HOURS, name="GHI (W/m^2)").to_csv("site.csv")
    return lambda flags: ehjax_here(f"{COMMAND} {flags}")


def offline(joules):
    return ehjax.offline_throughput(LIGHT / 10, joules / 3.6, harvest_first=True)


@pytest.mark.long
def test_from_a_file_to_a_table_a_plot_and_the_least_battery(run, tmp_path):
    done = run("--column GHI --battery 0:1000:500 --target 0.95 --out bits.csv --plot bits.svg")
    assert done.status == 0 and (tmp_path / "bits.svg").stat().st_size
    for claim in ["offline: proved", "online: rests on the fit", "greedy: proved", "is the least"]:
        assert claim in done.out
    table = pd.read_csv("bits.csv", comment="#")
    assert {"battery", "rate", "value", "lower", "upper"} <= set(table)
    bits = table.pivot(index="battery", columns="rate", values="value")
    np.testing.assert_allclose(bits["offline"], [float(offline(size)) for size in bits.index])
    np.testing.assert_allclose(bits["greedy"], np.log2(1 + LIGHT / 10).mean() / 2)
    np.testing.assert_allclose(bits.loc[0], bits["greedy"][0])
    assert (bits["online"] / bits["offline"]).iloc[1:].between(0.93, 1).all()
    (least,) = set(bits.index) - {0, 500, 1000}
    assert offline(0.998 * least).upper < 0.95 * offline(np.inf).value <= offline(least).lower

    battery, rate, *figures = run("--battery 500").out.splitlines()[2].split()
    assert (battery, rate) == ("500", "online")
    assert float(figures[1]) <= bits["online"][500] <= float(figures[2])


def test_the_least_battery_for_one_harvest_has_a_closed_form():
    def throughput(battery):
        return ehjax.offline_throughput([15, 0, 0, 0, 0, 0, 0, 0], battery)

    exact = 8 * ((1 + 15 / 8) ** 0.9 - 1)
    sizing = battery_for_share(throughput, 0.9, 15)
    assert sizing.too_small < exact <= sizing.enough < sizing.too_small + 0.011


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "give --battery, --target or both"),
        ("--target 95", "--target must be a share"),
        ("--battery=-1", "--battery must be at least 0"),
        ("--battery 1 --efficiency 80", "--efficiency must"),
        ("--battery 1 --column wind", "pass --column with"),
        ("--battery 1 --time none", "pass --seconds"),
        ("--battery 1 --out site.csv", "is the trace itself"),
    ],
)
def test_bad_input_gets_one_line_that_names_the_flag(run, flags, message):
    done = run(flags)
    assert done.status == 2 and message in done.err and len(done.err.splitlines()) == 1
