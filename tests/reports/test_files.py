import csv
import errno
import json
import os
import re
from pathlib import Path

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ehjax import Sweep, load_sweep, save_sweep
from ehjax.channels._variants import SETTINGS
from ehjax.reports import _files
from ehjax.sweeps._channels import combinations, setting_values
from ehjax.sweeps._rates import RATES

SAMPLES = Path(__file__).parents[1] / "samples"
CSV = (SAMPLES / "sweep.csv").read_text()


def european(text):
    return text.replace(",", ";").replace(".", ",")


def with_header(change):
    header, rest = CSV.split("\n", 1)
    return f"{change(header)}\n{rest}"


def each_line(change):
    return "\n".join(map(change, CSV.splitlines()))


def with_cell(column, text):
    lines = [line.split(",") for line in CSV.splitlines()]
    lines[2][lines[0].index(column)] = text
    return "\n".join(map(",".join, lines))


def load(tmp_path, content):
    path = tmp_path / "results"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_sweep(path)


def test_the_samples_open_and_agree():
    from_json, from_csv = load_sweep(SAMPLES / "sweep.json"), load_sweep(SAMPLES / "sweep.csv")
    assert from_json.rows() == from_csv.rows()
    row = from_json.select(q=0.5, rate="modulo")
    assert row["value"][0] == pytest.approx(0.593909540, abs=1e-9)
    assert row.params[0]["frame"] == 6
    assert from_json.metadata["seed"] == 0
    assert "jax" in from_json.metadata["packages"]


def test_the_samples_of_version_2_open():
    own = load_sweep(SAMPLES / "sweep-2.json")
    assert "q" not in own.columns
    assert own["value"].tolist() == pytest.approx([0.531004406, 0.118709101], abs=1e-9)
    assert own["flip"].tolist() == [0.1, 0.3]
    gaussian = load_sweep(SAMPLES / "sweep-2.csv").select(snr_db=6)
    assert gaussian["rate"].tolist() == ["genie", "naive"]
    assert gaussian["quantised_only"].tolist() == [False, True]


def test_the_samples_with_a_function_of_ones_own_open():
    packed, plain = (load_sweep(SAMPLES / name) for name in ("sweep-3.json", "sweep-4.csv"))
    assert packed.rows() == plain.rows()
    assert plain["blocklength"].tolist() == [64, 256] and plain["value"].tolist() == [32, 128]
    assert set(plain["constellation"]) == {"8psk"}
    np.testing.assert_equal(packed.params[1], {"points": [1, 1j], "ramp": np.arange(256)})


# Packed arrays are left out, since builds of zlib differ in the bytes that they write.
@pytest.mark.parametrize(
    "name", sorted({p.name for p in SAMPLES.glob("sweep*")} - {"sweep-3.json"})
)
def test_saving_what_was_loaded_gives_the_same_bytes(tmp_path, name):
    save_sweep(load_sweep(SAMPLES / name), tmp_path / "new" / name)
    assert (tmp_path / "new" / name).read_bytes() == (SAMPLES / name).read_bytes()


@pytest.mark.parametrize("name", ["odd.json", "odd.csv"])
def test_failed_rows_and_own_settings_survive(tmp_path, name):
    columns = {"q": [0.1, 0.2], "rate": ['a, "b"', "capacity"], "value": [np.nan, 0.1]}
    columns |= {"lower": [np.nan, 0.1], "upper": [np.nan, np.inf], "stderr": [0.0, 0.0]}
    columns |= {"converged": [False, False], "feedback": [False, True]}
    columns |= {"Taps": [1, 2], "leak": [0.5, 1.0], "mode": ["é", "b"], "on": [True, False]}
    params = [{"policy": np.eye(20) / 3, "rho": np.array([-np.inf, np.nan, 1])}, {}]
    table = Sweep({key: np.array(values) for key, values in columns.items()}, params)
    save_sweep(table, tmp_path / name)
    loaded = load_sweep(tmp_path / name)
    np.testing.assert_equal(loaded.columns, table.columns)
    assert [a.dtype for a in loaded.columns.values()] == [a.dtype for a in table.columns.values()]
    if name.endswith("json"):
        np.testing.assert_equal(loaded.params, params)
        json.loads((tmp_path / name).read_text(), parse_constant=pytest.fail)


def test_large_params_take_about_the_size_of_their_arrays(tmp_path):
    dense = np.random.default_rng(0).uniform(size=(600, 500))
    params = [{"dense": dense.T, "live": dense > 0.5, "small": np.float32([1, np.inf])}]
    save_sweep(Sweep(with_settings(q=[0.5]).columns, params), tmp_path / "large.json")
    assert (tmp_path / "large.json").stat().st_size < 1.35 * dense.nbytes
    np.testing.assert_equal(load_sweep(tmp_path / "large.json").params, params)
    damaged = (tmp_path / "large.json").read_text().replace('"zlib": "', '"zlib": "AAAA', 1)
    with pytest.raises(ValueError, match="row 1: its params"):
        load(tmp_path, damaged)


def test_ends_that_a_failed_search_left_crossed_load(tmp_path):
    assert_loads_as_it_was(with_settings(taps=[1], upper=[0.4], converged=[False]), tmp_path)


def with_settings(**settings):
    rows = len(next(iter(settings.values())))
    result = {"rate": "capacity", "value": 0.5, "lower": 0.5, "upper": 0.5, "stderr": 0.0}
    result |= {"converged": True, "feedback": False}
    columns = {name: np.full(rows, value) for name, value in result.items()}
    return Sweep(columns | {name: np.array(values) for name, values in settings.items()})


def assert_loads_as_it_was(table, directory):
    for name in ("table.json", "table.csv"):
        save_sweep(table, directory / name)
        assert repr(load_sweep(directory / name).rows()) == repr(table.rows())


@pytest.mark.parametrize(
    "settings",
    [
        {"label": ["01", "1", "1.0"]},
        {"label": ["1", "2"], "other": ["true", "False"], "third": ["nan", "inf"]},
        {"label": ["a\rb", "a\nb", "a  b", " a", "a ", "", "'a", "%41", "5%", "x" * 300]},
        {"label": ["=1+1", "@SUM(A1)", "+a", "-a", "\t=1", "a;=1", "# a"], "=1+1": range(7)},
        {"battery": [2.5], "strategies": ["Mine"], "SNR_dB": [3], "made_by": ["me"]},
        {"code": [2**53, 2**53 + 1], "gain": [1.0, np.inf]},
    ],
)
def test_settings_load_as_they_were_and_no_spreadsheet_runs_them(tmp_path, settings):
    assert_loads_as_it_was(with_settings(**settings), tmp_path)
    for delimiter in ",;\t":
        with open(tmp_path / "table.csv", newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]


def test_pandas_reads_every_rate_by_its_name_in_the_manual(tmp_path):
    save_sweep(with_settings(rate=list(RATES)), tmp_path / "rates.csv")
    read = pandas.read_csv(tmp_path / "rates.csv")["rate"].tolist()
    manual = (SAMPLES.parents[1] / "docs" / "methods.md").read_text()
    manual = manual.replace("`markov1` to", " ".join(f"`markov{k}`" for k in range(1, 8)))
    assert read == list(RATES) and set(read) <= set(re.findall(r"`([\w-]+)`", manual))


def test_pandas_reads_every_setting_as_the_manual_gives_it(tmp_path):
    given = {"strategies": ["all", "threshold"], "harvest_first": [False, True], "snr_db": -3.0}
    given |= {"receiver_sees": ["nothing", "harvest", "battery"], "battery": [0, 2], "miss": 0.1}
    given["constellation"] = ["bpsk", "qpsk", "8psk", "16-qam", "4pam"]
    manual = (SAMPLES.parents[1] / "docs" / "sweeps.md").read_text()
    for costs, text in [(None, "unit"), ([0, 2], "0 2")]:
        rows = combinations(setting_values(given | {"costs": costs}, built_in=True))
        columns = {name: [row[name] for row in rows] for name in SETTINGS}
        save_sweep(with_settings(q=[0.5] * len(rows), **columns), tmp_path / "settings.csv")
        read = pandas.read_csv(tmp_path / "settings.csv")
        assert {name: read[name].tolist() for name in SETTINGS} == columns
        assert set(read["costs"]) == {text}
        assert all(set(read[name]) == set(np.ravel(given[name])) for name in given)
    assert [name for name in SETTINGS if f"`{name}`" not in manual] == []


def test_only_what_looks_like_a_date_is_marked_as_one(tmp_path):
    words, dates = ["decoder2", "marginal-1", "octal8", "novel 3"], ["mar1", "SEPT2", "Juni 3"]
    save_sweep(with_settings(label=words + dates), tmp_path / "labels.csv")
    read = pandas.read_csv(tmp_path / "labels.csv")["label"].tolist()
    assert read == words + [f"'{date}" for date in dates]


def test_a_rate_that_an_earlier_release_marked_still_loads(tmp_path):
    text = (SAMPLES / "sweep-3.csv").read_text().replace("capacity", "'markov1")
    assert set(load(tmp_path, text)["rate"]) == {"markov1"}


@given(labels=st.lists(st.text(st.characters(exclude_characters="\ufffd")), min_size=1))
def test_any_text_loads_as_it_was(tmp_path_factory, labels):
    assert_loads_as_it_was(with_settings(label=[*labels, "a"]), tmp_path_factory.getbasetemp())


@pytest.mark.parametrize("labels", [["01", "02"], ["1", "1.0"]])
def test_labels_of_an_old_file_that_no_number_would_give(tmp_path, labels):
    rows = "".join(f"capacity,0.5,0.5,0.5,0,true,{label},2\n" for label in labels)
    table = load(tmp_path, "rate,value,lower,upper,stderr,converged,label,format_version\n" + rows)
    assert table["label"].tolist() == labels


def test_a_label_cannot_steer_the_terminal():
    assert r"a\x1b[2J\r" in str(with_settings(label=["a\x1b[2J\r", "b"]))


def test_the_sample_of_version_3_opens():
    table = load_sweep(SAMPLES / "sweep-3.csv")
    assert table["name"].tolist() == ["01", "=1+1", "a\rb", "plain"]
    assert table["value"].tolist() == pytest.approx([1, 0.9, 0.8, 0.7], abs=1e-9)
    assert table.metadata["made_by"].startswith("ehjax 0.3.0+")


def test_a_csv_file_names_all_the_code_that_made_its_rows(tmp_path):
    old = load_sweep(SAMPLES / "sweep.json")
    metadata = {"packages": {"ehjax": "9.0.0", "source": "abc"}}
    metadata["resumed_from"] = {"folder": old.metadata["packages"]}
    save_sweep(Sweep(old.columns, None, metadata), tmp_path / "new.csv")
    new = load_sweep(tmp_path / "new.csv")
    assert (new.rows(), new.metadata) == (old.rows(), {"made_by": "ehjax 9.0.0+abc and 0.1.0"})


def test_own_settings_without_q_survive_a_spreadsheet(tmp_path):
    text = "Rate;value;lower;upper;stderr;converged;SNR dB;bins\ncapacity;0,5;0,5;0,5;0;1;3;many\n"
    (row,) = load(tmp_path, text)
    assert (row["snr_db"], row["bins"], "q" in row) == (3, "many", False)


SPREADSHEETS = {
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16 with tabs": CSV.replace(",", "\t").encode("utf-16"),
    "unmarked UTF-16": CSV.encode("utf-16-be"),
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "decimal commas": european(CSV),
    "quoted decimal commas": each_line(lambda x: '"' + european(x).replace(";", '","') + '"'),
    "separator line": "sep=;\n" + european(CSV),
    "upper case": CSV.upper(),
    "German truth": european(CSV).replace("true", "WAHR").replace("false", "FALSCH"),
    "spaced header": with_header(lambda h: h.title().replace(",", ", ").replace("_", " ")),
    "empty rows": CSV.replace("\n", "\n\n,,,\n"),
    "title in a code page": ("Kapazität, q, März\n\n" + CSV).encode("cp1252"),
    "title in brackets": "[draft] {March}\n" + CSV,
    "empty columns": each_line(lambda line: f",{line},,"),
    "other order": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "a column of notes": each_line(lambda line: line + ",note"),
}


@pytest.mark.parametrize("name", SPREADSHEETS)
def test_a_csv_from_a_spreadsheet_reads_the_same(tmp_path, name):
    read, original = load(tmp_path, SPREADSHEETS[name]), load(tmp_path, CSV)
    assert read.rows() == original.rows()
    assert list(read.columns) == list(original.columns)


JSON = (SAMPLES / "sweep.json").read_text()
DAMAGED = {
    "the file is empty": "",
    "no rows": CSV.splitlines()[0],
    "no header": "a,b\n1,2\n",
    "'lower' is missing": with_header(lambda header: header.replace("lower", "")),
    "'upper' stands twice": with_header(lambda header: header.replace("lower", "upper")),
    "decimal commas need semicolons": CSV.replace(".", ","),
    r"line \d+ has \d+ cells": CSV[:-30],
    "line 3: q is '#VALUE!'": with_cell("q", "#VALUE!"),
    "line 3: value is '61%'": with_cell("value", "61%"),
    "thousands separator": with_cell("value", "6.112.849"),
    "dropped its decimal point": with_cell("upper", "6112849"),
    "line 3: .* outside its bracket": with_cell("value", "0.99"),
    "converged but a figure is missing": with_cell("lower", "nan"),
    "true or false": with_cell("converged", "maybe"),
    "save the file as UTF-8": with_cell("rate", "Kapazität").encode("cp1252"),
    "format version '5'": with_cell("format_version", "5"),
    "'q' is missing": with_header(lambda header: header.replace("q,", ",", 1)),
    "workbook": b"PK\x03\x04" + bytes(20),
    "not valid JSON": JSON[:-40],
    "line 1 is not valid JSON: JSON allows no comments": "// for the paper\n" + JSON,
    "line 2 is not valid JSON: JSON allows no comments": "\n/* a\nb */ " + JSON,
    "line 3 is not valid JSON: JSON allows no comments": JSON.replace(
        ' "version', '# a\n "version'
    ),
    "JSON: nothing may stand before": "q, rate, value of March\n" + JSON,
    "format version 4": JSON.replace('"version": 1', '"version": 4'),
    "not a sweep": '{"format": "ehjax-certificate"}',
    "nested too deeply|not valid JSON": "[" * 100_000,
    "rows 1 and 2 has 'lower'": JSON.replace('"lower"', '"lowest"', 1),
    "params are not arrays": JSON.replace('"params": {', '"params": {"a": "b", ', 1),
}


@pytest.mark.parametrize("cause", DAMAGED)
def test_a_damaged_file_names_the_cause(tmp_path, cause):
    with pytest.raises(ValueError, match=cause):
        load(tmp_path, DAMAGED[cause])


def test_an_oversized_file_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(_files, "MAX_FILE_BYTES", 100)
    with pytest.raises(ValueError, match="limit of 100 bytes"):
        load(tmp_path, CSV)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "results.csv"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        save_sweep(load_sweep(SAMPLES / "sweep.csv"), path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_link_and_the_permissions_are_kept(tmp_path):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.touch(0o640)
    link.symlink_to(real)
    save_sweep(load_sweep(SAMPLES / "sweep.csv"), link)
    assert link.is_symlink()
    assert (real.read_text(), real.stat().st_mode & 0o777) == (CSV, 0o640)


def test_labels_stay_text_in_latex_and_markdown(tmp_path):
    table = load(tmp_path, with_cell("rate", r"\input{x} $a_1$ 5% & |b"))
    save_sweep(table, tmp_path / "table.tex")
    save_sweep(table, tmp_path / "table.md")
    latex = r"\textbackslash{}input\{x\} \$a\_1\$ 5\% \& \textbar{}b"
    assert latex in (tmp_path / "table.tex").read_text()
    assert r"\\input{x} \$a_1\$ 5% & \|b" in (tmp_path / "table.md").read_text()
