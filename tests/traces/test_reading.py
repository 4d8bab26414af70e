"""Small made-up files with the habits of published ones."""

import bz2
import gzip
import lzma
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import ehjax

NAN = np.nan
VALUES = [0, 1.5, 1250.25, 3]
HOURS = [f"2024-03-13 {hour:02}:00" for hour in range(4)]


def table(times, header="time,power", values=VALUES, between=","):
    rows = [f"{time}{between}{value}" for time, value in zip(times, values, strict=True)]
    return "\n".join([header] * bool(header) + rows) + "\n"


PLAIN = table(HOURS)
GERMAN = table(
    [f"13.03.2024;{hour:02}:00" for hour in range(4)],
    "Datum;Uhrzeit;Leistung (µW)",
    ["0", "1,5", "1.250,25", "3"],
    ";",
)


SAME_HOURS = {
    "plain": PLAIN,
    "no header": table(HOURS, ""),
    "a title": "Roof, 2024\n\n" + PLAIN,
    "a title of numbers": '7231,"SOME PLACE",NC,-5.0\n' + PLAIN,
    "comments": "# logger 7\n# time,power\n" + table(HOURS, ""),
    "a row of units": table(HOURS, "time,power\n,W"),
    "empty last lines": PLAIN + "\n,\n\n",
    "tabs and Windows line ends": PLAIN.replace(",", "\t").replace("\n", "\r\n"),
    "spaces": PLAIN.replace(",", " "),
    "quotes": table([f'"{h}"' for h in HOURS], '"time","power"', ["0", "1.5", '"1,250.25"', "3"]),
    "a spreadsheet's hint": "sep=;\n" + PLAIN.replace(",", ";"),
    "German": GERMAN.encode("cp1252"),
    "UTF-16": PLAIN.encode("utf-16"),
    "a byte-order mark": PLAIN.encode("utf-8-sig"),
    "full-width digits": PLAIN.replace("1.5", "１．５"),
    "gzip": gzip.compress(PLAIN.encode(), mtime=0),
    "24:00": table(
        ["03/13/2024,23:00", "03/13/2024,24:00", "03/14/2024,01:00", "03/14/2024,02:00"],
        "Date,Time,P",
    ),
    "AM and PM": table(
        [f"3/13/24 {hour}" for hour in ["10:00 AM", "11:00 AM", "12:00 PM", "1:00 PM"]]
    ),
    "names of months": table([f"01-Mar-2024 {hour}:00" for hour in range(4)]),
    "an order in the header": table(
        [f"01/02/2024 {hour}:00" for hour in range(4)], "Date (DD/MM/YYYY),P"
    ),
    "offsets that change": table(
        [f"2024-10-27T0{hour}:00:00+0{zone}:00" for hour, zone in ["12", "22", "21", "31"]]
    ),
    "a typical year": table(
        ["01/31/1988,23:00", "01/31/1988,24:00", "02/01/1996,01:00", "02/01/1996,02:00"],
        "Date,Time,P",
    ),
    "its February": table(
        ["02/28/1996,23:00", "02/28/1996,24:00", "03/01/1990,01:00", "03/01/1990,02:00"],
        "Date,Time,P",
    ),
    "calendar columns": table(
        [f"2024,3,13,{hour},30" for hour in range(4)], "Year,Month,Day,Hour,Minute,P"
    ),
    "days of the year": table([f"2024,73,{hour}" for hour in range(4)], "Year,DOY,Hour,P"),
    "a table as the title": "Source,Site,Latitude,Zone\nX,123,36.1,-5\n"
    + table([f"3,13,{hour}" for hour in range(4)], "Month,Day,Hour,P"),
    "compact times": table([f"20240313:{hour:02}10" for hour in range(4)]),
    "Unix time": table(1710288000 + 3600 * np.arange(4), "timestamp,power"),
    "a spreadsheet's days": table((45364 + np.arange(4) / 24).round(6), "date,power"),
    "a counter with a unit": table(60 * np.arange(4), "time (min),power"),
    "xz": lzma.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "settings above the header": "Report,,,\nLat:,39.7,,\nSize:,4,,\n"
    + "Type:,fixed,,\nTilt:,20,,\nLoss:,14,,\n,,,\n"
    + table([f"1,1,{hour}" for hour in range(4)], "Month,Day,Hour,P"),
    "hours as 0100": table([f"2024-03-13,{hour:02}00" for hour in range(21, 25)], "Date,Hour,P"),
    "hours as 100, alone": table([2300, 2400, 100, 200], "Hour,P"),
    "a time as 2400": table(["73,2300", "73,2400", "74,100", "74,200"], "DOY,Time,P"),
    "a calendar and a time": table(
        [f"2024,3,13,{h}:00" for h in range(4)], "Year,Month,Day,Time,P"
    ),
    "a date at midnight and a time": table(
        [f"{HOURS[0]}:00,{h}:00:00" for h in range(4)], "Date,Time,P"
    ),
    "short names": table([f"2024,3,13,{hour},0,0" for hour in range(4)], "year,mon,day,hh,mm,ss,P"),
    "Japanese": table([f"2024,3,13,{hour}" for hour in range(4)], "年,月,日,時,電力").encode(
        "cp932"
    ),
    "Chinese": table([f"2024,3,13,{hour}" for hour in range(4)], "年,月,日,时,功率").encode("gbk"),
    "a header with other separators": table(range(4), "hour RSSI,mW", between="\t"),
    "times past midnight": table(["22:00", "23:00", "00:00", "01:00"]),
}


@pytest.mark.parametrize("form", SAME_HOURS)
def test_every_form_gives_the_same_trace_without_a_warning(read, form):
    trace, warning = read(SAME_HOURS[form])
    assert (trace.values.tolist(), trace.seconds, warning) == (VALUES, 3600, "")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0\n1.5\n1250.25\n3\n", VALUES),
        ("power\n0\n1,5\n1250,25\n3\n", VALUES),
        (table(range(4), ",power"), VALUES),
        (table(range(100, 104), "", between="\t"), VALUES),
        ("A title\n\n" + table(range(100, 104), "", between="\t"), VALUES),
        ("A title\n" + table(range(100, 104), ""), VALUES),
        ("power,\n0,\n1.5,\n1250.25,\n3,\n", VALUES),
        ("power\nNaN\n1\n\n2\n", [NAN, 1, NAN, 2]),
        ("n/a\n2\n1\n", [NAN, 2, 1]),
    ],
)
def test_files_that_do_not_tell_the_length_of_a_row(read, text, expected):
    trace, _ = read(text)
    np.testing.assert_array_equal(trace, expected)
    assert trace.seconds is None and read(text, seconds=0.5)[0].seconds == 0.5


def test_one_warning_says_all_that_was_changed(read):
    times = [f"2024-03-13 {hour:02}:00" for hour in (0, 1, 2, 3, 6, 7)]
    trace, warning = read(table(times, values=[-2.5, "", -9999, 4, 5, "#N/A"]) + "Total,9\n")
    np.testing.assert_array_equal(trace.values, [0, NAN, NAN, 4, NAN, NAN, 5, NAN])
    for change in ["1 negative", "2 empty cells", "(-9999)", "2 missing rows", "1 line below"]:
        assert change in warning


def test_a_typical_year_with_rows_missing_at_a_join(read):
    times = ["01/31/1996,21:00", "01/31/1996,22:00", "02/01/1988,23:00", "02/01/1988,24:00"]
    trace, warning = read(table(times, "Date,Time,P"))
    assert len(trace) == 28 and "24 missing rows" in warning


def test_a_loggers_own_line_above_its_header_names_no_column(read):
    trace, _ = read("TOA5,Site,CR1000,Std\n" + table(HOURS, "TIMESTAMP,Sun\nTS,W/m^2"))
    assert trace.column == "Sun"


def test_a_column_is_found_by_its_name_or_a_part_of_it(read):
    text = table(HOURS, "time,GHI (W/m^2),GHI source,DNI [W/m²]", [f"{v},7,8" for v in VALUES])
    for name, first in [("GHI", 0), ("ghi (w/m^2)", 0), (1, 0), ("source", 7), ("DNI", 8)]:
        assert read(text, name)[0].values[0] == first
    for name, message in [("GH", "fits several"), ("wind", "no column is"), (None, "column=")]:
        with pytest.raises(ValueError, match=message):
            read(text, name)


def test_a_year_of_local_time_has_every_hour_once(read):
    hours = pd.date_range("2023-01-01", periods=8760, freq="h", tz="Europe/Berlin")
    text = table(hours.strftime("%d.%m.%Y %H:%M"), values=np.arange(8760) % 7)
    with pytest.raises(ValueError, match=r"line 7228: .* stands still; pass timezone="):
        read(text)
    trace, warning = read(text, timezone="Europe/Berlin")
    assert (trace.values == np.arange(8760) % 7).all() and not warning
    assert "if daylight saving begins there" in read(text[: len(text) // 2].rsplit("\n", 1)[0])[1]


DAYS = table(["01/01/2024", "01/02/2024", "01/03/2024", "01/04/2024"])
BACKWARDS = table([10, 11, 13, 12, 14, 15, 16], "", [1, 2, 4, 3, 1, 1, 1], "\t")
UNEVEN = table([0, 2, 5, 7], "time (s),power")


@pytest.mark.parametrize(
    ("text", "message", "keyword", "expected"),
    [
        (DAYS, "line 3: .* dayfirst=", {"dayfirst": False}, VALUES),
        (BACKWARDS, "line 4: .* backwards.* sort=", {"sort": True}, [1, 2, 3, 4, 1, 1, 1]),
        (BACKWARDS, "time=False", {"time": False}, [1, 2, 4, 3, 1, 1, 1]),
        (table(HOURS[::-1]), "line 3: .* sort=", {"sort": True}, VALUES[::-1]),
        (UNEVEN, "line 4: .* seconds=", {"seconds": 5}, [0.75, 626.625]),
        ("a;t\n1,250;1\n3;2\n", "line 2: .* decimal=", {"decimal": ","}, [1.25, 3]),
        (
            table(range(5), "t\tP", [0, 900, "1.250", "1.900", 650], "\t"),
            "line 4: .* decimal=",
            {"decimal": ","},
            [0, 900, 1250, 1900, 650],
        ),
        (PLAIN.replace("1.5", "err"), "line 3: .*='err'", {"missing": "err"}, [0, NAN, 1250.25, 3]),
        (table(range(30), "", [""] * 30), "only rises.* column=0", {"column": 0}, range(30)),
    ],
)
def test_what_is_ambiguous_names_the_keyword_that_settles_it(
    read, text, message, keyword, expected
):
    with pytest.raises(ValueError, match=message):
        read(text)
    np.testing.assert_array_equal(read(text, **keyword)[0], expected)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("time,power\n", {}, "no table of numbers"),
        (b"%PDF-1.7", {}, "is a PDF"),
        (b"PAR1\x15\x04\x00", {}, "is Parquet; .* a DataFrame"),
        (lzma.compress(PLAIN.encode())[:-20], {}, "is damaged"),
        (PLAIN, {"sheet": 1}, "no workbook"),
        (PLAIN, {"encoding": "none"}, "does not fit"),
        (PLAIN.replace("1.5", "1.5 W"), {}, "is not a number like the others$"),
        ("power\ninf\n1\n2\n", {}, "line 2: 'inf' is not a number"),
        (PLAIN.replace("1.5", "1,5"), {}, "decimal commas need semicolons|column="),
        (PLAIN.replace("03-13 02", "13-13 02"), {}, "line 4: .* is not a time"),
        (PLAIN, {"timezone": "Mars"}, "is unknown"),
        (PLAIN, {"column": "time"}, "holds times"),
        (PLAIN, {"seconds": 1e-6}, "limit"),
    ],
)
def test_bad_files_and_keywords_are_refused(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("header", "times", "seconds"),
    [
        ("Year,DOY,MST,P", [f"2018,291,{time}" for time in (958, 959, 1000, 1001)], 60),
        ("time,P", [2330, 2345, 0, 15], 900),
        ("time,P", [0, 50, 100, 150], None),
        ("hours,P", [100, 101, 102, 103], 3600),
        ("Time (mm:ss),P", ["59:58", "59:59", "00:00", "00:01"], 1),
        ("Time (hh:mm:ss),P", ["00:58", "00:59", "01:00", "01:01"], 60),
        ("Time,P", ["74:59.0", "74:59.5", "75:00.0", "75:00.5"], 0.5),
    ],
)
def test_the_form_of_a_clock_sets_its_unit(read, header, times, seconds):
    trace, warning = read(table(times, header))
    assert (trace.values.tolist(), trace.seconds, warning) == (VALUES, seconds, "")


@pytest.mark.parametrize(
    "text",
    [
        table([f"2024-03-13,{n}" for n in range(4)], "Date,Slot,P"),
        table([5, 7, 9, 11, 0, 2, 4], "millis,P", range(7)),
        table(["12,31,22", "12,31,23", "1,1,0", "1,1,1"], "Month,Day,Hour,P"),
        table([f"2024-03-13 {hour}:00" for hour in (11, 12, 1, 2)], "time,P"),
        table(np.repeat(HOURS[:2], 2), "time,P"),
    ],
)
def test_no_sorting_is_advised_for_a_clock_that_is_too_coarse_or_starts_again(read, text):
    with pytest.raises(ValueError, match=r"stands still|runs backwards") as refusal:
        read(text, "P")
    assert not re.search("sort=|timezone=", str(refusal.value))


@pytest.mark.parametrize("fill", [7999, 6999, 2147483647, 1e20, 3.4028235e38, -3.4e38, 9.96921e36])
def test_fill_values_are_missing(read, fill):
    trace, warning = read(table(HOURS, values=[0, 120, fill, 640]))
    np.testing.assert_array_equal(trace, [0, 120, NAN, 640])
    assert "1 fill value" in warning


def test_fill_values_beside_each_other_and_near_the_peak(read):
    np.testing.assert_array_equal(
        read(table(HOURS, values=[9999, 5, 99999, 6]))[0], [NAN, 5, NAN, 6]
    )
    trace, warning = read(table(HOURS, values=[0, 800, 999.9, 640]))
    assert trace.values[2] == 999.9 and "missing=999.9" in warning
    assert not read(table(HOURS, values=[0, 990, 999, 640]))[1]


def test_names_in_an_unknown_code_page_ask_for_it(read):
    data = table(HOURS, "t,ισχύς").encode("cp1253")
    with pytest.raises(ValueError, match="encoding="):
        read(data, "ισχύς")
    assert read(data, "ισχύς", encoding="cp1253")[0].values.tolist() == VALUES


@pytest.mark.parametrize(
    ("form", "start"),
    [
        ("24:00", "2024-03-13 23:00:00"),
        ("offsets that change", "2024-10-27 01:00:00+02:00"),
        ("Unix time", "2024-03-13 00:00:00+00:00"),
        ("a spreadsheet's days", "2024-03-13 00:00:00"),
        ("a counter with a unit", "None"),
    ],
)
def test_a_trace_keeps_its_start_in_any_unit(read, form, start):
    trace = 4 * read(SAME_HOURS[form])[0] / 2
    assert str(trace.start) == start and trace.values[1] == 3


def test_a_trace_goes_into_a_fit(read):
    trace, _ = read(table(HOURS, values=[0, 100, "", 50]))
    np.testing.assert_allclose(ehjax.HarvestProcess.fit(trace, unit=50.0).units, [1 / 3] * 3)


@pytest.mark.long
def test_pandas_is_loaded_only_to_read():
    code = "import sys, ehjax; ehjax.read_trace, ehjax.replay; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
