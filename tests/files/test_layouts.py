"""Exports of each shape give their sensors at their own times."""

import io
import zipfile
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest
import xlsxwriter

from worker.errors import UserError
from worker.files.assets import Files
from worker.files.reader import read
from worker.files.table import Hints
from worker.times import to_stamp

START = datetime(2026, 5, 20, 6, tzinfo=UTC)
ROWS = range(14)
LEVELS = {"flow": 40, "temp": 70}


def value(tag, k):
    return LEVELS[tag] + k / 4


def at(second, form="%Y-%m-%dT%H:%M:%SZ"):
    return (START + timedelta(seconds=second)).strftime(form)


def lines(*rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def series(table):
    """Each sensor's good values, by the second."""
    seconds = (table.stamps - to_stamp(START)) / 1e6
    return {
        name: dict(zip(seconds[np.isfinite(c)].tolist(), c[np.isfinite(c)].tolist(), strict=True))
        for name, c in zip(table.sensors, table.values.T, strict=True)
    }


def expected(step=60, lag=0):
    return {tag: {step * k + lag * n: value(tag, k) for k in ROWS} for n, tag in enumerate(LEVELS)}


@pytest.fixture
def opened(tmp_path):
    def opened(content, **hints):
        data = content.encode() if isinstance(content, str) else content
        (path := tmp_path / "export").write_bytes(data)
        tables, opened.notes = read(path, Hints(**hints))
        return tables

    return opened


def long(row, lag=0, by_tag=False):
    cells = [(k, n, tag) for k in ROWS for n, tag in enumerate(LEVELS)]
    cells.sort(key=lambda cell: cell[by_tag])
    return lines(*(row(at(60 * k + lag * n), n, tag, value(tag, k)) for k, n, tag in cells))


def wide(time):
    return lines(*((*time(k), value("flow", k), value("temp", k)) for k in ROWS))


def zipped(**files):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


LOCAL = "%Y-%m-%d %H:%M:%S"
PLAIN = "time,flow,temp\n" + wide(lambda k: [at(60 * k)])
ON_ONE_CLOCK = {
    "id beside the name": "PointId,PointName,Time,Origin,Value\n"
    + long(lambda t, n, tag, v: (n + 5, tag, t, "plc", v)),
    "a second time, and a system tag": "VarName,Time,VarValue,Validity,Time_ms\n"
    + long(lambda t, n, tag, v: (tag, t, v, 1, to_stamp(t) // 1000))
    + lines(("$OFF$", at(5), 0, 2, 1)),
    "a column for each type": "name,int_value,real_value,ts\n"
    + long(lambda t, n, tag, v: (tag, "" if v % 1 else int(v), v if v % 1 else "", t)),
    "a column of units": "what,time,value,unit\n"
    + long(lambda t, n, tag, v: (tag, t, v, "W") if v % 1 else (tag, t, v / 1000, "kW")),
    "an answer in JSON": '{\n"count": 28, "rows": ['
    + long(lambda t, n, tag, v: [f'{{"FQN": "{tag}", "DateTime": "{t}", "Value": {v}}},']).strip(
        ",\n"
    )
    + "]}",
    "zone in the heading": '#,"Time, GMT-04:00",flow,temp,End\n'
    + wide(lambda k: (k + 1, at(60 * k - 4 * 3600, LOCAL))),
    "zone in a column": "time,tz,flow,temp\n"
    + wide(lambda k: (at(60 * k - 4 * 3600, LOCAL), "EDT")),
    "zone above": "Time zone: UTC+05:30\ntime,flow,temp\n"
    + wide(lambda k: [at(60 * k + 19_800, LOCAL)]),
    "elapsed": f"Start Time: {at(0, LOCAL)}\nID,Elapsed (min),flow,temp\n" + wide(lambda k: (k, k)),
    "an interval": "Date,2026/05/20\nTime,06:00:00\nCount,14,14\nDelta_X,60,60\nX,flow,temp\n"
    + wide(lambda k: [""]),
    "parts of a date": "Year,Month,Day,Hour,Minute,flow,temp\n"
    + wide(lambda k: (2026, 5, 20, 6, k)),
    "day of the year": "year,doy,hhmm,flow,temp\n" + wide(lambda k: (2026, 140, 600 + k)),
    "a time with holes first": "logged,stamp,flow,temp\n"
    + wide(lambda k: (at(60 * k + 9) if k > 4 else "", at(60 * k))),
    "a title with dates": f"Made,{at(9)},\n"
    + "Channel,K,x\n" * 12
    + "Scan,"
    + "time,flow,temp\n"
    + wide(lambda k: (k, at(60 * k))),
    "a zip": zipped(**{"data/export.csv": PLAIN, "__MACOSX/._export.csv": "x"}),
}
ON_THEIR_OWN = {
    "tag after tag": "entity_id,state,last_changed\n" + long(lambda t, n, g, v: (g, v, t), 7, True),
    "in turns, under any names": "a,b,c\n" + long(lambda t, n, tag, v: (t, tag, v), 7),
    "in pairs": "flow time,flow,temp time,temp\n"
    + lines(*((at(60 * k), value("flow", k), at(60 * k + 7), value("temp", k)) for k in ROWS)),
}


@pytest.mark.parametrize("shape", [*ON_ONE_CLOCK, *ON_THEIR_OWN])
def test_each_shape_gives_the_same_series(opened, shape):
    [table] = opened((ON_ONE_CLOCK | ON_THEIR_OWN)[shape])
    assert series(table) == expected(lag=7 * (shape in ON_THEIR_OWN))


def test_a_machines_state_does_not_split_a_wide_file(opened):
    rows = [
        (at(60 * k), ("fill", "drain")[k // 3 % 2], 50 * (k // 3 % 2) + k / 9) for k in range(60)
    ]
    [table] = opened("time,step,flow\n" + lines(*rows))
    assert (table.sensors, len(table.stamps)) == (["flow"], 60)


def test_the_asset_of_a_long_export_is_not_its_series_number(opened):
    rows = [
        (2 * m + n, at(60 * k), value(tag, k), tag, f"M{m}")
        for m in (0, 1)
        for n, tag in enumerate(LEVELS)
        for k in ROWS
    ]
    tables = opened("table,_time,_value,_field,where\n" + lines(*rows))
    assert {table.asset: series(table) for table in tables} == dict.fromkeys(
        ("M0", "M1"), expected()
    )


def test_flags_name_the_columns_the_good_codes_and_the_header(opened):
    text = "sep=,\n\nclock,point,level,crest,check\nwhen,which,avg,peak,mark\n"
    text += long(lambda t, n, tag, v: (t, tag, v, v + 1, 7 if v < 41 else 3))
    opened(text)
    assert all(flag in str(opened.notes.warnings) for flag in ("--header-row", "--value-column"))
    hints = {
        "tag_column": "Point",
        "value_column": "level",
        "quality_column": "check",
        "header_row": 3,
    }
    assert len(series(opened(text, **hints)[0])["flow"]) == 10
    assert "--good" in str(opened.notes.warnings)
    assert series(opened(text, **hints, good=["3", "7"])[0]) == expected()


def test_a_row_that_is_flagged_bad_has_no_values(opened):
    rows = [(at(60 * k), "{fault}" if k == 3 else "{ok}", k) for k in ROWS]
    [table] = opened("Timestamp,Status,Value (K)\n" + lines(*rows))
    assert set(ROWS) - set(series(table)["Value (K)"].values()) == {3}


def test_a_title_may_be_wider_than_the_table(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a") as book:
        sheet = book.add_worksheet()
        sheet.write_row(1, 0, ["site", "North", "kind", "log", "by", "shift"])
        for number, line in enumerate(PLAIN.splitlines(), 3):
            sheet.write_row(number, 0, line.split(","))
    for hints in (Hints(), Hints(header_row=4)):
        assert series(read(tmp_path / "a", hints)[0][0]) == expected()


def test_a_row_for_each_day(opened):
    [table] = opened(lines(("Day", *(f"{h:02}:00" for h in range(24))), ("2026-05-20", *range(24))))
    assert series(table) == {"value": {3600 * (h - 6): h for h in range(24)}}


def test_units_that_change_are_converted_also_between_files(tmp_path):
    for name, cells in (("a", ["990 W", "1.02 kW", "0"]), ("b", ["1.5kW", "2.5kW", "0"])):
        rows = [(at(k + 9 * (name == "b")), cell) for k, cell in enumerate(cells)]
        (tmp_path / name).write_text("time,power\n" + lines(*rows))
    [table] = Files(Hints()).tables([tmp_path / "a", tmp_path / "b"])
    assert table.values[:, 0].tolist() == [990, 1020, 0, 1500, 2500, 0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lines(("t", "x"), (at(0), "20 °C"), (at(1), "70 °F")), "in °C and in °F"),
        (lines(("t", "x"), (at(0), "990"), (at(1), "1.02 K")), "unformatted"),
        (zipped(a=PLAIN, b=PLAIN), "unzip it"),
    ],
)
def test_what_would_be_misread_is_refused(opened, content, cause):
    with pytest.raises(UserError, match=cause):
        opened(content)


@pytest.mark.parametrize("zone", ["-04:00", "UTC-4", "America/New_York"])
def test_a_zone_may_be_an_offset(opened, zone):
    text = "time (UTC+1),flow,temp\n" + wide(lambda k: [at(60 * k - 4 * 3600, LOCAL)])
    assert series(opened(text, timezone=zone)[0]) == expected()


@pytest.mark.parametrize("ignore", ["P1, kW,x", '"P1, kW",x', "*kW, X"])
def test_a_name_to_leave_out_may_hold_commas(tmp_path, ignore):
    pl.DataFrame({"time": [at(0)], "P1, kW": [1], "P1, A": [2], "x": [3]}).write_csv(tmp_path / "a")
    files = Files(Hints(ignore=[ignore]))
    assert files.tables([tmp_path / "a"])[0].sensors == ["P1, A"]
    files.check_ignored()


LOOK_ALIKES = {
    "a batch's start": ("time,flow,batch,temp", lambda k, f, t: (at(60 * k), f, at(k // 7), t)),
    "parts beside the time": (
        "ts,year,month,day,flow,temp",
        lambda k, f, t: (to_stamp(at(60 * k)) // 10**6, 2026, 5, 20, f, t),
    ),
    "a clock beside parts": (
        "year,month,day,time,flow,temp",
        lambda k, f, t: (2026, 5, 20, f"6:{k:02}", f, t),
    ),
    "an offset beside UTC": (
        "time_utc,utc_offset,flow,temp",
        lambda k, f, t: (at(60 * k, LOCAL), "+02:00", f, t),
    ),
    "a plant's zone": ("time,zone,flow,temp", lambda k, f, t: (at(60 * k, LOCAL), "WEST", f, t)),
    "a machine's status": (
        "time,flow,temp,status",
        lambda k, f, t: (at(60 * k), f, t, "OK" if k % 5 else "FAULT"),
    ),
}


@pytest.mark.parametrize("shape", LOOK_ALIKES)
def test_a_column_that_only_looks_special_changes_no_value(opened, shape):
    names, row = LOOK_ALIKES[shape]
    [table] = opened(
        names + "\n" + lines(*(row(k, value("flow", k), value("temp", k)) for k in ROWS))
    )
    assert series(table).items() >= expected().items()


@pytest.mark.parametrize(
    ("names", "row", "good"),
    [
        ("tag,value,invalid", lambda bad: ("a", 5, int(bad)), {"a": 13}),
        ("a,Quality,b,Quality", lambda bad: (5, 192 * (not bad), 5, 192), {"a": 13, "b": 14}),
        ("a,b,quality", lambda bad: (5, 5, bad * 2**31), {"a": 13, "b": 13}),
        (
            "a value,a quality,b",
            lambda bad: (5, "Bad" if bad else "Good", 5),
            {"a value": 13, "b": 14},
        ),
        ("value,air quality", lambda bad: (5, 40 + bad), {"value": 14, "air quality": 14}),
    ],
)
def test_each_flag_is_about_the_right_values(opened, names, row, good):
    [table] = opened(f"time,{names}\n" + lines(*((at(k), *row(k == 3)) for k in ROWS)))
    assert {name: len(own) for name, own in series(table).items()} == good


def test_two_tags_of_one_name_stay_apart(opened):
    [table] = opened("time,tag_id,tag_name,value\n" + long(lambda t, n, _, v: (t, n, "Temp", v)))
    assert list(series(table).values()) == list(expected().values())


def test_a_recorder_gives_each_channel_its_own_times(opened):
    header = [
        ("Start time of the recording", 7_700_123, at(0, "%d %B %Y"), at(0, "%H:%M:%S")),
        ("Channel", "flow", "Channel", "temp"),
        ("Cycle time (s)", 60, "Cycle time (s)", 60),
    ]
    rows = [(60 * k, value("flow", k), 60 * k, value("temp", k)) for k in ROWS]
    [table] = opened(lines(*header, *rows))
    assert series(table) == expected()


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ([("Time", 1, 2), ("Probe", "PT100", "PT100"), ("", "inlet", "outlet")], "inlet,outlet"),
        (
            [
                ("", *["north"] * 2, *["south"] * 2),
                ("", *["speed", "current"] * 2),
                ("Time", *["rpm", "A"] * 2),
            ],
            "north speed,north current,south speed,south current",
        ),
    ],
)
def test_names_come_from_the_rows_that_tell_the_columns_apart(opened, header, names):
    rows = [(at(60 * k), *(n + k / 4 for n in range(len(header[0]) - 1))) for k in ROWS]
    assert opened(lines(*header, *rows))[0].sensors == names.split(",")


def test_a_row_number_and_the_time_in_another_unit_are_no_sensors(opened):
    rows = [(k + 1, at(60 * k), 500 + k, value("flow", k), value("temp", k)) for k in ROWS]
    [table] = opened(lines(("Record", "Date", "Elapsed", "flow", "temp"), *rows))
    assert series(table) == expected()


def test_a_quality_with_a_letter_for_its_type_is_one(opened):
    rows = [(at(60 * k), tag, value(tag, k), 3 * (k != 2)) for k in ROWS for tag in LEVELS]
    [table] = opened(lines(("Time", "Tag", "Value", "nQuality"), *rows))
    assert [len(own) for own in series(table).values()] == [len(ROWS) - 1] * 2
