"""Made-up files in the standard solar formats, workbooks and DataFrames."""

import datetime
import gzip
import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

VALUES = [0, 120, 640, 35]
HOURS = pd.date_range("2024-03-13 09:00", periods=4, freq="h")


def lines(opening, row, closing=""):
    """`row` is filled with each hour from 9 to 12 and its reading."""
    rows = (row.format(h=hour, v=value) for hour, value in zip(HOURS.hour, VALUES, strict=True))
    return opening + "\n" * bool(opening) + "\n".join(rows) + "\n" + closing


EPW = lines(
    "LOCATION,Town,-,XYZ,made up,0,45.0,8.0,1,250\nDESIGN CONDITIONS,1" + ",7.5" * 60 + "\n"
    "TYPICAL/EXTREME PERIODS,0\nGROUND TEMPERATURES,0\nHOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0\n"
    "COMMENTS 1,\nCOMMENTS 2,\nDATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31",
    "2024,3,13,{h},0,?9?9,2,1,94,99870,9999,9999,283,{v}" + ",9" * 21,
)
TMY3 = lines(
    '700000,"TOWN",NC,-5.0,36.1,-79.9,273\nDate (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2)',
    "03/13/1988,{h:02}:00,7,{v}",
)
PVGIS = "Latitude (decimal degrees):\t45\nLongitude (decimal degrees):\t8\nElevation (m):\t250\n"
PVGIS_ROWS = [
    {"time": f"{t:%Y%m%d:%H}10", "P": v, "Int": 0} for t, v in zip(HOURS, VALUES, strict=True)
]
# The text, and the name and the place of its readings.
SOLAR = {
    "EPW": (EPW, "ghi", 13),
    "TMY3": (TMY3, "GHI (W/m^2)", 3),
    "TMY2": (
        lines(
            " 10000 TOWN                   FL  -5 N 25 48 W  80 16     2",
            " 620313{h:02}00000000{v:04}" + "0" * 121,
        ),
        "GHI",
        6,
    ),
    "NSRDB": (
        lines(
            "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,GHI Units\n"
            "NSRDB,1,40.5,-108.5,-7,2168,-7,w/m2\nYear,Month,Day,Hour,Minute,Clearsky GHI,GHI",
            "2023,3,13,{h},30,700,{v}",
        ),
        "GHI",
        6,
    ),
    "SURFRAD": (
        lines(
            " Town\n   37.70  105.92 2317 m version 1",
            " 2016  73  3 13 {h:2}  0 {h:6.3f}  91.65 {v:7.1f} 0" + " -9999.9 1" * 19,
        ),
        "ghi",
        8,
    ),
    "SOLRAD": (
        lines(
            " Town\n   35.03796 -106.62211 1617 -7  version 1",
            " 2016  73  3 13 {h:2}  0 {h:6.3f}  91.65 {v:7.1f} 0"
            + " -9999.9 1" * 4
            + "     0.000" * 4,
        ),
        "ghi",
        8,
    ),
    "SRML": (lines("94000\t2018\t1000\t0\t2010\t0", "73\t{h}00\t{v}\t12\t5\t12"), "ghi", 2),
    "MIDC": (lines("DATE (MM/DD/YYYY),MST,Global [W/m^2],", "3/4/2018,{h:02}:00,{v},"), None, 2),
    "raw MIDC": (lines("Id,Year,DOY,MST,Global [W/m^2]", "0,2018,73,{h}00,{v}"), "Global", 4),
    "CAMS": (
        lines(
            "# Coding: utf-8\n# Title: CAMS Radiation Service\n# Summarization (integration) "
            "period: 0 year 0 month 0 day 1 h 0 min 0 s\n# Observation period;Clear sky GHI;GHI",
            "2020-06-01T{h:02}:00:00.0/2020-06-01T{h:02}:59:59.9;700;{v}",
        ),
        "GHI",
        2,
    ),
    "PVGIS": (
        lines(
            PVGIS + "Radiation database:\tSARAH\n\nSlope: 30 deg.\ntime,P,G(i),Int",
            "20240313:{h:02}10,{v},5,0.0",
            "\nP: PV system power (W)\n",
        ),
        "P",
        1,
    ),
    "PVGIS JSON": (
        json.dumps(
            {"inputs": {"location": {}}, "outputs": {"hourly": PVGIS_ROWS}, "meta": {"inputs": {}}}
        ),
        "P",
        0,
    ),
    "USCRN": (
        lines(
            "",
            "53000 20190313 {h:02}00 20190313 0900      3 -111.17   32.24 -9999.0     0.0 {v:6} 0"
            "     4.4 C 0    90 0 -99.000 -9999.0    24 0   0.78 0",
        ),
        "ghi",
        10,
    ),
    "SolarAnywhere": (
        lines(
            '0,Town,NA,-5,44.4,-73.2,41,"Type: Timeseries / LatLon Resolution: 0.01"\n'
            "ObservationTime(LST),Global Horizontal Irradiance (GHI) W/m2",
            "03/04/2021 {h:02}:00,{v}",
        ),
        "GHI",
        1,
    ),
}


@pytest.mark.parametrize("format", SOLAR)
def test_pvlib_reads_its_formats_and_columns_keep_their_places(read, monkeypatch, format):
    monkeypatch.setattr("ehjax.traces._source.find_table", None)
    text, name, place = SOLAR[format]
    for content, column in [
        (text, name),
        (gzip.compress(text.replace("\n", "\r\n").encode()), place),
    ]:
        trace, warning = read(content, column)
        assert (trace.values.tolist(), trace.seconds) == (VALUES, 3600)
        assert bool(warning) == (format == "CAMS") and trace.start.hour in (8, 9)


def test_a_typical_year_from_pvgis_joins_its_months(read):
    hours = pd.date_range("2023-01-01", periods=8760, freq="h")
    text = PVGIS + "month,year\n" + "".join(f"{m},{2005 + m % 4}\n" for m in range(1, 13))
    rows = (f"{2005 + t.month % 4}{t:%m%d:%H%M},3.5,{t.hour}\n" for t in hours)
    trace, warning = read(text + "time(UTC),T2m,G(h)\n" + "".join(rows), 2)
    assert (trace.column, trace.values.tolist(), warning) == ("G(h)", hours.hour.tolist(), "")


def test_an_edited_solar_file_is_read_as_a_table_or_refused_by_name(read):
    assert read(TMY3 + "Total,,28,795\n", "GHI")[0].values.tolist() == VALUES
    assert read(SOLAR["NSRDB"][0].replace(",", ";"), "GHI")[0].values.tolist() == VALUES
    with pytest.raises(ValueError, match="begins like one of EPW"):
        read(EPW.replace(",", ";"), 13)


def test_a_leap_day_that_pvlib_would_move_stays(read):
    days = pd.date_range("2024-02-28", periods=72, freq="h")
    rows = "".join(f"{t:%m/%d/%Y},{t.hour + 1:02}:00,7,{t.hour}\n" for t in days)
    trace, _ = read(TMY3[: TMY3.index("03/13")] + rows, "GHI")
    assert trace.values.tolist() == days.hour.tolist()


@pytest.mark.long
def test_pvlib_is_loaded_only_for_its_formats(tmp_path):
    (tmp_path / "plain.csv").write_text("P\n1\n0\n")
    code = "import sys, ehjax; ehjax.read_trace('plain.csv'); sys.exit('pvlib' in sys.modules)"
    code = code.replace("plain.csv", (tmp_path / "plain.csv").as_posix())
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def workbook(**sheets):
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


ROWS = [("time", "P"), *zip(HOURS.to_pydatetime(), VALUES, strict=True)]


def test_other_sheets_are_never_passed_over_in_silence(read):
    months = workbook(Jan=ROWS[:3], Feb=ROWS[:1] + ROWS[3:], Empty=[])
    with pytest.raises(ValueError, match=r"sheet= .* 'Jan', 'Feb'$"):
        read(months)
    assert read(months, sheet=1)[0].values.tolist() == VALUES[2:]
    assert read(months, sheet=["Jan", "Feb"])[0].values.tolist() == VALUES
    with pytest.raises(ValueError, match="no sheet is 'Mar'"):
        read(months, sheet="Mar")
    with pytest.raises(ValueError, match="'Info', 'Data'"):
        read(workbook(Info=[("Site", "Roof"), ("Latitude", 36.1)], Data=ROWS))
    trace, warning = read(workbook(Data=ROWS, Info=[("Latitude", 36.1)]))
    assert trace.values.tolist() == VALUES and "'Info'" in warning


@pytest.mark.parametrize(
    "times",
    [
        [datetime.time(hour) for hour in (20, 21, 22, 23)],
        [datetime.timedelta(hours=hour) for hour in (21, 22, 23, 24)],
        [*map(datetime.time, (21, 22, 23)), datetime.datetime(1900, 1, 1)],
    ],
)
def test_a_workbook_with_its_date_and_time_in_two_cells(read, times):
    values = [0, 900, 1.125, 3]
    rows = [(datetime.date(2024, 3, 13), *cells) for cells in zip(times, values, strict=True)]
    trace, warning = read(workbook(Data=[("Date", "Time", "P"), *rows]))
    assert (trace.values.tolist(), trace.seconds, warning) == (values, 3600, "")


EXACT = [0, 0.1 + 0.2, 1.125, 900]
FRAME = pd.DataFrame({"note": "ok", "P": EXACT}, HOURS)
FRAMES = {
    "a time index": FRAME,
    "a zone": FRAME.tz_localize("Europe/Berlin"),
    "periods": FRAME.to_period(),
    "durations": FRAME.set_axis(pd.to_timedelta([0, 1, 2, 3], unit="h") + pd.Timedelta(hours=98)),
    "a column of times": FRAME.reset_index(),
    "a column of text": FRAME.set_axis(HOURS.strftime("%d.%m.%Y %H:%M")).reset_index(),
    "a named count": FRAME.set_axis(pd.Index([0, 60, 120, 180], name="time (min)")),
    "two levels": FRAME.set_axis(pd.MultiIndex.from_arrays([HOURS.date, HOURS.time])),
    "nullable": FRAME.convert_dtypes(),
    "a Series": FRAME["P"],
}


@pytest.mark.parametrize("form", FRAMES)
def test_a_dataframe_keeps_every_digit(read, form):
    for column in (None, "p", -1):
        trace, warning = read(FRAMES[form], column)
        assert (trace.values.tolist(), trace.seconds, trace.column, warning) == (
            EXACT,
            3600,
            "P",
            "",
        )


def test_a_dataframe_is_cleaned_and_refused_as_a_file_is(read):
    frame = FRAME.assign(P=[-1, None, -9999, 4])
    trace, warning = read(frame.convert_dtypes())
    np.testing.assert_array_equal(trace, [0, np.nan, np.nan, 4])
    assert warning.startswith("the DataFrame: 1 empty cell")
    assert read(FRAME.reset_index(drop=True))[0].seconds is None
    for bad, message in [
        (FRAME[::-1], r"row 2: .* sort="),
        (FRAME.assign(P=[1, np.inf, 2, 3]), "row 2: 'inf'"),
        (FRAME[:0], "empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(bad)
