import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import ehjax
from ehjax.cli._parser import parser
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


NODE = "--load 4e-3 --leak 0.05 --circuit 1e-3 --peak 0.05 --modes 1 --cells 512"
# The same in the units of the rate, where 1 is 3.6 J.
STORAGE = {"harvest_first": True, "leak": 1 - 0.95 ** (1 / 24)}
MODEL = STORAGE | {"load": 4.0, "circuit": 1.0, "peak": 50.0}


def outage_sending_nothing(watts, joules):
    level, out = 0.0, 0
    for harvest in 3600 * watts:
        out += level + harvest < 14.4
        level = min(max(level + harvest - 14.4, 0), joules) * (1 - STORAGE["leak"])
    return out / len(watts)


@pytest.mark.long
def test_panels_against_batteries_for_a_node_with_a_load(run, tmp_path):
    done = run(
        f"{NODE} --scale 1e-4 2e-4 --battery 100,400 --outage 0.05 "
        "--target 0.9 --out bits.json --plot map.svg"
    )
    assert done.status == 0 and "Panel size" in (tmp_path / "map.svg").read_text()
    table = ehjax.load_sweep("bits.json")
    for scale, least in zip([1e-4, 2e-4], table.metadata["outage"]["battery"], strict=True):
        watts = LIGHT * scale
        assert (
            outage_sending_nothing(watts, least)
            <= 0.05
            < outage_sending_nothing(watts, 0.9999 * least)
        )
        row = table.select(scale=scale, battery=400, rate="offline")
        assert row["value"] == pytest.approx(
            float(ehjax.offline_throughput(watts / 1e-3, 400 / 3.6, **MODEL))
        )
        assert row["outage_share"] == pytest.approx(outage_sending_nothing(watts, 400))
    for scale, least in zip([1e-4, 2e-4], table.metadata["target"]["battery"], strict=True):
        assert outage_sending_nothing(LIGHT * scale, least) == 7 / 240  # the first night


@pytest.mark.long
def test_a_test_trace_starts_in_the_phase_of_its_clock(run):
    later = pd.Series(LIGHT[::-1], HOURS + pd.Timedelta(days=400, hours=1), name="GHI")
    later = pd.concat([later[9:], later[:9].set_axis(later.index[:9] + pd.Timedelta(days=10))])
    later.to_csv("later.csv")
    done = run("--battery 500 --test later.csv --out bits.csv")
    assert done.status == 0 and "starts in phase 10, by its clock" in done.out
    bits = pd.read_csv("bits.csv").set_index("rate")["value"]
    limit = ehjax.offline_throughput(later / 10, 500 / 3.6, harvest_first=True)
    assert bits["offline"] == pytest.approx(float(limit))
    assert 0.93 * bits["offline"] < bits["online"] < bits["offline"]
    later.reset_index(drop=True).to_csv("no_clock.csv")
    done = run("--battery 500 --test no_clock.csv --seconds 3600 --out bits.csv")
    assert "phase 0, for want of" in done.out
    assert pd.read_csv("bits.csv").set_index("rate")["value"]["online"] < bits["online"]


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_policy_is_written_as_c_whatever_the_column_is_called(run, tmp_path):
    pd.Series(LIGHT, HOURS, name="GHI */ #error ??/").to_csv("site.csv")
    done = run(f"{NODE} --outage 0 --policy node.c")
    assert done.status == 1 and "no battery reaches 0" in done.out
    assert not (tmp_path / "node.c").exists()
    assert run(f"{NODE} --outage 0.05 --policy node.c").status == 0
    subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "-c", "node.c"], check=True)


def test_a_scale_before_the_file_leaves_the_file_alone():
    for scales, expected in [("1e-4", "1e-4"), ("1e-4 2e-4:4e-4:1e-4", "1e-4 2e-4:4e-4:1e-4")]:
        options = parser().parse_args(f"throughput --noise 1 --scale {scales} 2024.csv".split())
        assert (options.scale, options.file.name) == (expected, "2024.csv")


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
        ("--battery 1 --scale 1,0", "--scale must be"),
        ("--battery 1 --leak 5", "--leak must"),
        ("--battery 1 --load -1", "--load must be at least 0"),
        ("--battery 1 --peak 0", "--peak must"),
        ("--outage 0.1", "need a --load"),
        ("--battery 1,2 --policy node.c", "--policy is for one node"),
        ("--battery 1 --policy site.csv", "must end in .c"),
        ("--battery 1 --test absent.csv", "absent.csv: No such file"),
        ("--battery 1 --sheet Data", "leave out --sheet"),
        ("--battery 1 --cumulative", "leave out --cumulative"),
    ],
)
def test_bad_input_gets_one_line_that_names_the_flag(run, flags, message):
    done = run(flags)
    assert done.status == 2 and message in done.err and len(done.err.splitlines()) == 1
