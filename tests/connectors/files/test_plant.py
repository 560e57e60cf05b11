"""The shapes of plant exports, each in other details than its sample has."""

import gzip
import json
import zipfile
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from streamdpc_connectors import Layout
from streamdpc_connectors.files import joining, members, stamps
from streamdpc_connectors.files.blocks import Block, Faults, joined
from streamdpc_connectors.kafka.partition import Partition
from streamdpc_connectors.streams.times import parse_time
from streamdpc_connectors.streams.values import to_number
from tests.connectors.files.test_exports import EXPORTS
from tests.connectors.kafka.rig import job_for
from tests.connectors.kafka.test_partition import take


@pytest.fixture
def short(plant):
    return plant[:1100]


def inspect(cli, *arguments):
    found = json.loads(cli("inspect", *arguments, "--json").stdout)
    return found | {"names": {channel["name"]: channel for channel in found["channels"]}}


def write(path, frame, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    frame.to_csv(path, **options)


def scores(result):
    return list(result.rows.score)


def sensors(frame, pattern="in/{}.csv", seconds=(0, 0, 0, 0), **options):
    for name, late in zip(frame, seconds, strict=True):
        jitter = np.random.default_rng(0).uniform(-2, 2, len(frame)) * bool(late)
        own = frame[name].set_axis(frame.index + pd.to_timedelta(late + jitter, "s"))
        write(pattern.format(name), own.rename("Value").rename_axis("Time"), **options)


@pytest.mark.parametrize("seconds", [(0, 0, 0, 0), (-20, 1, 15, 25), (59, 61, 30, 45)])
@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S.%f", "%m/%d/%Y %I:%M:%S %p"])
def test_a_file_for_each_sensor_is_the_table(cli, plant, seconds, form, monkeypatch):
    monkeypatch.setattr(joining, "_MOST_WAITING", 1000)
    monkeypatch.setattr(joining, "_MOST_PAGE_ROWS", 170)
    sensors(plant, seconds=seconds, date_format=form)
    Path("in/README.txt").write_text("Exported on request.\n")
    Path("in/photo.png").write_bytes(b"\x89PNG")
    result = cli("score", "in")
    assert "joined on time" in result.stderr and "README.txt is passed over" in result.stderr
    assert scores(result) == pytest.approx(scores(cli("score", plant)), abs=1e-9)


def test_sensors_by_day_in_a_zip_and_from_run_to_run(cli, plant):
    right = scores(cli("score", plant))
    for day, rows in plant.groupby(plant.index.date):
        sensors(rows[::-1], f"in/{day}/{{}}_{day:%Y%m%d}.csv.gz")
    with zipfile.ZipFile("all.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for path in Path("in").rglob("*.gz"):
            archive.write(path)
        archive.writestr("__MACOSX/._a.csv", b"\0\5")
    assert scores(cli("score", "all.zip")) == right
    assert set(inspect(cli, "all.zip")["names"]) == set(plant)
    days = [cli("score", day, "--state=s") for day in sorted(Path("in").iterdir())]
    assert [score for day in days for score in scores(day)] == right
    assert "inside the input" in cli("score", "in", "-o", "in/out.csv", fails=True).stderr


def test_machines_exports_of_one_feed_and_the_flag(cli, short):
    write("a.csv", short)
    write("b.csv", short * 1.5)
    write("again.csv", short[100:])
    rows = cli("score", "a.csv", "b.csv", "--state=s").rows
    assert list(rows.score[rows.key == "a"]) == scores(cli("score", short)) and len(rows) == 2200
    write("b.csv", short.shift(1100, "min"))
    assert set(cli("score", "b.csv", "--state=s").rows.key) == {"b"}
    assert scores(cli("score", "a.csv", "again.csv")) == scores(cli("score", short))
    assert inspect(cli, "a.csv", "b.csv")["arrangement"] == "follow"
    write("b.csv", short * 1.5)
    assert len(inspect(cli, "a.csv", "b.csv", "--files=join")["names"]) == 8
    assert cli("score", "a.csv", "b.csv", "--files=follow").rows.key.isna().all()
    assert "one stream" in cli("fit", "a.csv", "b.csv", fails=True).stderr


def test_a_folder_for_each_machine(cli, short):
    sensors(short, "in/north/{}.csv")
    sensors(short * 2, "in/south/{}.csv")
    rows = cli("score", "in", "--ignore=HEAD").rows
    assert list(rows.score[rows.key == "north"]) == scores(cli("score", short, "--ignore=head"))
    assert set(rows.key) == {"north", "south"}


def test_a_zip_past_its_limits_is_refused(cli, monkeypatch):
    monkeypatch.setattr(members, "MOST_MEMBERS", 2)
    assert "limit of 2" in cli("score", EXPORTS / "sensors.zip", fails=True).stderr
    monkeypatch.setattr(members, "MOST_UNPACKED", 30_000)
    assert "unpacks to" in cli("score", EXPORTS / "sensors.zip", fails=True).stderr


@pytest.mark.parametrize("header", ["{0} Time;{0}", "Timestamp;{0}", "{0}.Time;{0}.Value", "two"])
def test_a_time_for_each_tag(cli, short, header):
    columns = [short["head"][::3], short["current"]]
    lines = [[f"{t};{v}" for t, v in column.items()] for column in columns]
    top = [";".join(header.format(c.name) for c in columns)]
    top = ["head;;current;", "Time;Value;Time;Value"] if header == "two" else top
    body = (f"{a};{b}" for a, b in zip(lines[0] + [";"] * 1100, lines[1], strict=False))
    Path("f").write_text("\n".join([*top, *body]))
    assert list(inspect(cli, "f")["names"]) == ["head", "current"]
    assert scores(cli("score", "f")) == scores(cli("score", pd.concat(columns, axis=1, sort=True)))


@pytest.mark.parametrize("order", ["by tag", "by time"])
def test_an_archive_whose_quality_is_sometimes_bad(cli, short, order):
    frame = short[sorted(short)].set_axis([11, 12, 13, 14], axis=1).melt(ignore_index=False)
    frame = frame.reset_index()[["variable", "time", "value"]].assign(quality=192, flags=0)
    frame.loc[::37, "quality"] = 64
    frame = frame.sort_values("time", kind="stable") if order == "by time" else frame
    frame.to_csv("f", header=False, index=False, sep="\t")
    assert scores(cli("score", "f")) == scores(cli("score", short))


@pytest.mark.parametrize("shape", ["every row", "blank between", "a line a change", "own file"])
def test_states_in_words(cli, short, shape):
    state = pd.Series(np.arange(1100) // 40 % 2, short.index, name="valve")
    words = state.map({0: "CLOSED", 1: "open"})
    changes, right = words[state.diff() != 0], cli("score", short.assign(valve=state))
    if shape == "a line a change":
        frame = pd.concat(
            [short.melt(ignore_index=False), changes.to_frame().melt(ignore_index=False)]
        )
        write("in/f", frame)
    elif shape == "own file":
        write("in/f", short)
        write("in/valve", changes.rename("State"))
    else:
        write("in/f", short.assign(valve=words if shape == "every row" else changes))
    found = inspect(cli, "in")["names"]["valve"]
    assert (found["kind"], found["first"], found["missing"]) == ("state", 0, 0)
    assert scores(cli("score", "in")) == scores(right)


def test_states_in_live_messages_and_a_word_among_figures(cli, short):
    host = Partition(0, 0, job_for(layout=Layout(name_field="tag", interval=1)))
    for t, (tag, value) in enumerate([("pump", "On"), ("pump", "OFF"), *[("x", 5)] * 9]):
        take(host, None, {"tag": tag, "value": value, "time": 1.7e9 + t})
    window = host.streams[None].detector._feed.engine.window
    assert list(window.rows[: window.size, 0]) == [1] + [0] * 8
    broken = short.astype(object)
    broken.iloc[50:60, 0] = "OPEN"  # a thermocouple
    assert inspect(cli, broken)["names"][short.columns[0]]["missing"] == round(10 / 1100, 4)


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("1.037M", 1_037_000),
        ("512K", 512_000),
        ("-1,5 k", -1500),
        ("1.04B", 1.04e9),
        ("512B", 512),
        ("5m", None),
        ("K", None),
    ],
)
def test_suffixes(text, number):
    assert to_number(text) == number


def test_sar_with_several_tables_devices_a_restart_and_midnight(cli):
    def table(header, rows):
        lines = [f"11:40:01 PM {header}"]
        for clock in ("11:50:01 PM", "12:00:02 AM", "12:10:01 AM"):
            lines += [f"{clock} {row}" for row in rows]
        return "\n".join([*lines, *(f"Average: {row}" for row in rows), ""])

    tables = [
        "Linux 5.4.0 (db) \t12/31/23 \t_x86_64_\t(2 CPU)\n\n11:35:00 PM  LINUX RESTART (2 CPU)\n",
        table("CPU %user %idle", ["all 1,50 98,50", "0 3,00 97,00"]),
        table("IFACE rxkB/s", ["eth0 7,25"]),
        table("rxkB/s tps DEV", ["1,00 2,00 sda"]),
    ]
    Path("f").write_text("\n".join(tables))
    found = inspect(cli, "f")
    assert {name: c["first"] for name, c in found["names"].items()} == {
        **{"%user": 1.5, "%idle": 98.5, "cpu0.%user": 3, "cpu0.%idle": 97},
        **{"eth0.rxkB/s": 7.25, "sda.rxkB/s": 1, "sda.tps": 2},
    }
    assert (found["start"], found["end"]) == ("2023-12-31T23:50:01Z", "2024-01-01T00:10:01Z")
    assert (found["rows"], found["broken_rows"]) == (3, 0)


def test_dstats_year_and_a_run_in_which_every_line_is_skipped(cli):
    found = inspect(cli, EXPORTS / "dstat.csv")
    assert (found["start"], found["end"]) == ("2024-05-20T21:00:00Z", "2024-05-21T03:39:00Z")
    assert len(cli("score", EXPORTS / "dstat.csv", "--interval=2m").rows) == 200
    Path("f").write_text("".join((EXPORTS / "dstat.csv").read_text().splitlines(True)[6:]))
    assert "has no year" in cli("score", "f").stderr
    for command in ("score", "fit", "inspect"):
        assert "every line was skipped" in cli(command, "f", "--interval=1m", fails=True).stderr


def test_parquet_maps_an_index_and_a_far_time(cli, short):
    maps = [list(row.items())[:: (-1) ** i] for i, (_, row) in enumerate(short.iterrows())]
    times = short.index.as_unit("us").asi8.copy()
    times[-1] = 2**62
    table = {"time": pa.array(times, pa.timestamp("us")), "__index_level_0__": np.arange(1100) ** 2}
    table["r"] = pa.array(maps, pa.map_(pa.string(), pa.float64()))
    parquet.write_table(pa.table(table), "f")
    result = cli("score", "f")
    assert "line 1100: a time is outside the years" in result.stderr
    assert scores(result) == scores(cli("score", short))[:-1]


def test_a_flag_finds_its_column_in_any_case(cli, short):
    frame = short.assign(unit="a", failed=0)
    flags = ["--key-field=unit", "--time-column=time", "--labels=failed", "--ignore=head"]
    flags += ["--min-change=current=0.5", "--off-when=current < 5"]
    upper = ["=".join([f.split("=")[0], f.split("=", 1)[1].upper()]) for f in flags]
    right = cli("score", frame, *flags).stdout
    assert cli("score", frame, *upper, "--state=s").stdout == right
    assert "already seen" in cli("score", frame, *upper, "--state=s").stderr
    twins = short.assign(Head=1)
    assert "no such field" in cli("score", twins, "--ignore=HEAD", fails=True).stderr


def test_zone_names(recwarn):
    assert parse_time("20-May-24\xa06:00:00\u202fPM CDT") == parse_time("2024-05-20T23:00Z")
    assert parse_time("Mon, 20 May 2024 06:00:00 CEST") == parse_time("2024-05-20T04:00Z")
    assert parse_time("2024-05-20 06:00 XYZT") == parse_time("2024-05-20T06:00Z")
    assert not recwarn


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M", "%d-%b-%y %I:%M:%S %p"])
def test_many_times_are_as_one_at_a_time(form):
    moments = pd.date_range("2024-02-28", periods=500, freq="7min")
    texts, broken = list(moments.strftime(form)), []
    right = [datetime.strptime(text, form) for text in texts]
    got = stamps.many_times([*texts, "2024-13-45 00:00"], True, lambda i, why: broken.append(i))
    assert list(pd.to_datetime(got[:-1], unit="us")) == right and broken == [500]
    assert list(stamps.many_times(texts, True, print)) == list(got[:-1])


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_inspect_samples_a_large_file_and_finds_its_end(cli, suffix):
    times = pd.date_range("2024-01-01", periods=40_000, freq="10s", name="when")
    frame = pd.DataFrame({"kwh": np.arange(40_000) ** 1.1, "note": "fine"}, times)
    with (gzip.open if suffix else open)(f"f{suffix}", "wb") as file:
        file.write(frame.to_csv().encode("utf-16"))
    found = inspect(cli, f"f{suffix}")
    assert found["is_sample"] and found["rows"] < 20_000 and not found["broken_rows"]
    assert (found["time_column"], found["step"]) == ("when", 10)
    assert found["end"] == f"{times[-1].isoformat()}Z" and found["names"]["kwh"]["kind"] == "total"
    assert "left out: note (remarks)" in cli("inspect", f"f{suffix}").stdout


def test_inspect_says_that_a_gzip_is_cut(cli):
    with open("f.gz", "wb") as file:
        file.write(gzip.compress(b"a,b\n" + b"1,2\n3,4\n" * 50_000)[:-20])
    assert "cut or damaged" in cli("inspect", "f.gz", fails=True).stderr


def test_fit_shares_the_guess_of_one_reading_a_line(cli, short):
    long = short[sorted(short)].melt(var_name="tag", ignore_index=False)
    assert cli("fit", long).stdout == cli("fit", short[sorted(short)]).stdout


def test_joined_blocks_keep_their_rows_even_before_a_fault():
    def blocks():
        for first in range(0, 1800, 300):
            rows, names = list(range(first, first + 300)), ["b" if first == 1500 else "a"]
            yield Block(rows, rows, ["x", "y"] * 150, rows, names, np.array(rows, float)[:, None])
        Faults(strict=True).report(7, "broken")

    got = []
    with pytest.raises(ValueError, match="line 7"):
        got.extend(joined(blocks()))
    assert [len(block.rows) for block in got] == [1200, 300, 300]
    assert [row for block in got for row in block.values[:, 0]] == list(range(1800))
