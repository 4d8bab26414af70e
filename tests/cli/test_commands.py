import csv
import errno
import json
import logging
import os
import socket
import sys
from pathlib import Path

import numpy as np
import pytest

import ehjax
from ehjax.channels._variants import SETTINGS, Setting
from ehjax.cli._certify import channel_from_options
from ehjax.cli._parser import parser

SAMPLES = Path(__file__).parents[1] / "samples"


def test_csv_on_standard_output(ehjax_here):
    done = ehjax_here("sweep --format CSV --q", "0.1, 0.5", "--rates", "LEAKAGE, Zero Storage")
    rows = list(csv.DictReader(done.out.splitlines()))
    assert done.status == 0
    assert [(row["q"], row["rate"], row["converged"]) for row in rows] == [
        (q, rate, "true") for q in ("0.1", "0.5") for rate in ("leakage", "zero-storage")
    ]
    expected = ehjax.sweep([0.1, 0.5], "leakage,zero-storage")["value"]
    assert [float(row["value"]) for row in rows] == expected.tolist()


@pytest.mark.parametrize(
    ("name", "start"),
    [("a.csv", "q,rate"), ("a.JSON", "{"), ("a.tex", r"\begin"), ("a.md", "| q"), ("a.txt", "q ")],
)
def test_the_extension_picks_the_format(ehjax_here, name, start):
    done = ehjax_here(f"sweep --q 0.5 --rates leakage --out new/{name}")
    assert (done.status, done.out) == (0, "")
    assert os.listdir("new") == [name]
    text = Path("new", name).read_text()
    assert text.startswith(start) and "0.61635106" in text


@pytest.mark.long
def test_the_channel_flags_reach_the_channel(ehjax_here):
    flags = (
        "--battery 1:2:1 --alphabet 3 --costs 0,1,2 --crossover 0.1 --erasure 0.2 --miss 0.05 "
        "--harvest-size 2 --burstiness 0.3 --discharge 0.1 --harvest-first --strategies Threshold"
    )
    assert ehjax_here(f"sweep --q 0.4 --rates genie {flags} --out a.json").status == 0
    table = ehjax.load_sweep("a.json")
    noise = ehjax.z_noise(0.05, 3) @ ehjax.symmetric_noise(0.1, 3) @ ehjax.erasure_noise(0.2, 3)
    variant = {"harvest_size": 2, "burstiness": 0.3, "discharge": 0.1, "harvest_first": True}
    channel = ehjax.EnergyHarvestingChannel(0.4, 2, 3, noise, costs=[0, 1, 2], **variant)
    assert table["battery"].tolist() == [1, 2]
    assert table["value"][0] < table["value"][1]
    assert table["value"][1] == pytest.approx(float(ehjax.genie_bound(channel).value), abs=1e-9)


def test_ranges_of_whole_numbers_and_decibels(ehjax_here):
    done = ehjax_here("sweep --q 1 --rates zero-storage --bins 8 --snr-db -1:1 0,6 --out a.csv")
    table = ehjax.load_sweep("a.csv")
    assert done.status == 0 and table["snr_db"].tolist() == [-1, 0, 1, 0, 6]
    assert ehjax_here("plot a.csv --x snr-db --out a.svg").status == 0
    assert ehjax_here("sweep --q 1 --rates zero-storage --alphabet 2:3 --out b.csv").status == 0
    assert ehjax.load_sweep("b.csv")["value"] == pytest.approx(np.log2([2, 3]))


def test_the_flags_of_certify_give_one_channel():
    def channel(flags):
        return channel_from_options(parser().parse_args(f"certify --q 0.3 {flags}".split()))

    assert channel("--alphabet 3 --battery 1 --feedback") is None
    built = channel("--battery 2 --alphabet 3 --costs 0, 1, 2 --erasure 0.2 --harvest-first")
    noise = ehjax.erasure_noise(0.2, 3)
    expected = ehjax.EnergyHarvestingChannel(0.3, 2, 3, noise, costs=[0, 1, 2], harvest_first=True)
    assert repr(built) == repr(expected)


@pytest.mark.parametrize("quiet", ["", "--quiet"])
def test_a_search_shows_its_bracket_so_far_unless_quiet(ehjax_here, monkeypatch, quiet):
    def capacity(channel, key):
        logging.getLogger("ehjax.progress").info("so far %.1f", channel.q[0])
        return ehjax.Result(channel.q, 0.1, 0.6, 0.0, True, {})

    monkeypatch.setattr(ehjax, "capacity", capacity)
    monkeypatch.setattr("ehjax.sweeps._run.is_long_search", lambda *_: False)  # so it runs here
    done = ehjax_here(f"sweep --q 0.5 --battery 2 --rates capacity {quiet}")
    assert done.err == ("" if quiet else "ehjax: capacity, q = 0.5, battery = 2: so far 0.5\n")


def test_a_scheduler_without_dask_names_the_extra(ehjax_here, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    done = ehjax_here("sweep --q 0.5 --scheduler 127.0.0.1:1")
    assert done.status == 2 and "[cluster]" in done.err


def test_a_coordinator_whose_port_is_taken(ehjax_here):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        flags = f"--coordinator 127.0.0.1:{taken.getsockname()[1]} --num-processes 2 --process-id 0"
        done = ehjax_here(f"sweep --q 0.5 {flags}")
    assert done.status == 2 and "cannot listen" in done.err


def test_a_file_from_before_a_setting_is_drawn_with_a_later_one(ehjax_here, monkeypatch):
    monkeypatch.setitem(SETTINGS, "later", Setting(None, "", str, needs="later"))
    old = ehjax.load_sweep(SAMPLES / "sweep.csv")
    ehjax.save_sweep(ehjax.Sweep(old.columns | {"later": np.array([None, "on"] * 3)}), "new.csv")
    assert ehjax.load_sweep("new.csv")["later"].tolist() == [None, "on"] * 3
    assert ehjax_here("plot --out both.svg new.csv", SAMPLES / "sweep.csv").status == 0


def test_rows_that_did_not_converge_are_written_with_status_1(ehjax_here):
    done = ehjax_here("sweep --q 0.5,1 --rates genie --tol 1e-18 --format csv")
    assert done.status == 1
    assert [row["converged"] for row in csv.DictReader(done.out.splitlines())] == ["false", "true"]
    assert "1 of 2 rows did not converge" in done.err


def test_a_failed_write_keeps_the_old_result_and_the_finished_work(ehjax_here, monkeypatch):
    def replace(draft, target, replace=os.replace):
        if Path(target).name == "a.csv":
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(draft, target)

    Path("a.csv").write_text("old")
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace)
        failed = ehjax_here("sweep --q 0.5 --rates leakage --out a.csv")
    assert failed.status == 2 and "No space left" in failed.err
    assert Path("a.csv").read_text() == "old"
    assert "resuming with 1 of 1" in ehjax_here("sweep --q 0.5 --rates leakage --out a.csv").err
    assert os.listdir() == ["a.csv"]


def test_a_spreadsheet_copy_gives_the_same_figure(ehjax_here):
    text = (SAMPLES / "sweep.csv").read_text().replace(",", ";").replace(".", ",").upper()
    Path("sheet.csv").write_text("My results\n\n" + text, encoding="utf-16")
    figures = set()
    for source in (SAMPLES / "sweep.json", SAMPLES / "sweep.csv", "sheet.csv"):
        assert ehjax_here("plot --out figure.png", source).status == 0
        figures.add(Path("figure.png").read_bytes())
    assert len(figures) == 1


@pytest.mark.long
def test_a_proof_holds_until_it_is_changed(ehjax_here):
    assert ehjax_here("certify --q 0.3 --alphabet 3 --tol 1e-10 --out proof.json").status == 0
    proof, checked = json.loads(Path("proof.json").read_text()), ehjax_here("verify proof.json")
    assert checked.status == 0
    assert f"Proved digits: {proof['lower'][:9]}" in checked.out
    Path("proof.json").write_text(json.dumps(proof | {"q": "0.3000001"}))
    false = ehjax_here("verify proof.json")
    assert (false.status, false.out) == (1, "") and "is false" in false.err


@pytest.mark.long
def test_a_proof_wider_than_asked_still_holds_with_status_1(ehjax_here):
    done = ehjax_here("certify --q 0.00001")
    assert done.status == 1 and "wide" in done.err
    assert ehjax.verify(done.out).holds


@pytest.mark.long
def test_reproduce_writes_every_table_and_figure(ehjax_here, monkeypatch):
    """The solvers are replaced, as compiling them all takes a minute; .ci/run uses the real."""

    def sweep(grid, rates, **_):
        q, rate = (a.ravel() for a in np.meshgrid(grid, list(dict.fromkeys(rates)), indexing="ij"))
        columns = {"q": q, "rate": rate, "value": q, "lower": q, "upper": q, "stderr": 0 * q}
        columns |= {"converged": q >= 0, "feedback": q < 0}
        return ehjax.Sweep(columns, [{"frame": 5, "policy": np.full((9, 2), 0.5)}] * len(q))

    monkeypatch.setattr("ehjax.cli._reproduce.sweep", sweep)
    monkeypatch.setattr("ehjax.cli._reproduce.rough_sweep", sweep)
    assert ehjax_here("reproduce --step 0.05").status == 0
    suffixes = sorted(path.suffix for path in Path("results").iterdir())
    assert suffixes == [".csv"] * 3 + [".md"] + [".pdf"] * 7 + [".png"] * 7 + [".tex"]
    rows = csv.DictReader(Path("results/table1.csv").read_text().splitlines())
    row = next(row for row in rows if (row["q"], row["rate"]) == ("0.1", "leakage"))
    assert (row["printed"], float(row["difference"])) == ("0.2516", pytest.approx(0.1 - 0.2516))


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("", "required: COMMAND"),
        ("sweep", "required: --q"),
        ("sweep --q -0.1", "[0, 1], got -0.1"),
        ("sweep --q 0.5,1.5", "[0, 1], got 1.5"),
        ("sweep --q 50", "[0, 1], got 50"),
        ("sweep --q NaN", "[0, 1], got nan"),
        ("sweep --q 0,5", "decimal point"),
        ("sweep --q ,", "empty"),
        ("sweep --q 0.1:0.9:0", "step 0"),
        ("sweep --q 0:1:1e-12", "limit of 2,000,000"),
        ("sweep --q 0.1:0.1:0.9", "write 0.1:0.9:0.1"),
        ("sweep --q 0.5 --batery 2", "did you mean --battery?"),
        ("sweep --q 0.5 --snr=3", "did you mean --snr-db?"),
        ("sweep -q 0.5", "did you mean --q or --quiet?"),
        ("sweep --q 0.5 --harvest_size 2", "did you mean --harvest-size?"),
        ("swep --q 0.5", "did you mean sweep?"),
        ("sweep --q 0.5 --crossover 0:1", "start:stop:step"),
        ("sweep --q 0.5 --snr-db -10:2:10", "write -10:10:2"),
        ("sweep --q 0.5 --bins 8", "no effect without"),
        ("certify --q 0.5 --battery 1:3", "one number, not the range"),
        ("sweep --q 0.5 --battery -1", "got -1"),
        ("sweep --q 0.5 --battery 1.5", "got 1.5"),
        ("sweep --q 0.5 --battery 1000000", "limit"),
        ("sweep --q 0.5 --alphabet 1", "from 2"),
        ("sweep --q 0.5 --rates markov40", "limit of 8"),
        ("sweep --q 0.5 --rates capcity", "did you mean 'capacity'"),
        ("sweep --q 0.5 --rates leakage --battery 2", "these do: genie"),
        ("sweep --q 0.5 --crossover 0,2", "decimal point"),
        ("sweep --q 0.5 --tol 0", "positive"),
        ("sweep --q 0.5 --effort 5", "effort"),
        ("sweep --q 0.5 --out a.xlsx", "cannot tell the format"),
        ("sweep --q 0.5 --out a.csv --format json", "extension"),
        ("sweep --q 0.5 --num-processes 2", "needed together"),
        ("sweep --q 0.5 --coordinator 127.0.0.1 --num-processes 2 --process-id 0", "HOST:PORT"),
        ("sweep --q 0.5 --scheduler=", "the address is empty"),
        ("reproduce --step 0", "step must lie"),
        ("plot absent.csv", "absent.csv: No such file"),
        ("certify --q 0,5", "decimal point"),
        ("certify --q 2", "[0, 1], got 2"),
        ("certify --q 0.5 --out .", "is a directory"),
        ("verify absent.json", "absent.json: No such file"),
    ],
)
def test_bad_input_gives_one_line_and_status_2(ehjax_here, command, cause):
    done = ehjax_here(command)
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert cause in done.err
    assert not os.listdir()


@pytest.mark.parametrize(
    ("command", "sample", "cause"),
    [("verify", "sweep.json", "not a proof"), ("plot", "proof.json", "not a sweep")],
)
def test_the_wrong_kind_of_file(ehjax_here, command, sample, cause):
    done = ehjax_here(command, SAMPLES / sample)
    assert done.status == 2 and cause in done.err
