"""Incidents, backtests and saved state at the command line."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamdpc import DPCDetector
from streamdpc_connectors.files import seen
from streamdpc_connectors.streams.saved import locked
from tests.situations import run

STATE = "--state=state"


def incidents(path="i.jsonl"):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def test_incidents_are_those_of_the_library(cli, plant):
    result = cli("score", plant, "--incidents=i.jsonl")
    assert [i["id"] for i in incidents()] == [i.id for i in run(plant).incidents]
    lasting = max(incidents(), key=lambda i: i["rows"])
    assert (lasting["start"], lasting["state"]) == (str(plant.index[1950]), "closed")
    assert result.rows.incident[2000] == lasting["id"]
    assert "current read" in result.stderr.split(" major\n")[1].splitlines()[0]
    cli("score", plant.assign(k="=a"), "--key-field=k", "--incidents=i.csv")
    table = pd.read_csv("i.csv")
    assert list(table.rows) == [i["rows"] for i in incidents()]
    assert table.id[0].startswith("'=a/")


def test_with_no_alarm_the_most_unusual_row_is_named(cli, plant):
    plant.iloc[700, 2] += 0.4
    result = cli("score", plant[:900], "--false-alarm-rate=1e-9")
    assert "in 0 incidents; the most unusual rows were\n  row 700 " in result.stderr
    assert ", head read " in result.stderr


@pytest.mark.parametrize("remembered", [20_000, 100])
@pytest.mark.parametrize("form", ["wide", "keyed", "long"])
def test_overlapping_exports_give_one_unbroken_run(cli, plant, form, remembered, monkeypatch):
    monkeypatch.setattr(seen, "_REMEMBERED", remembered)
    frame, flags, n = plant.assign(note=7), ["--ignore=note"], 1
    if form == "keyed":
        frame = pd.concat([frame.assign(k="a"), (2 * frame).assign(k="b")]).sort_index(
            kind="stable"
        )
        flags, n = [*flags, "--key-field=k"], 2
    elif form == "long":
        frame = plant.melt(var_name="tag", ignore_index=False).sort_index(kind="stable")
        flags, n = ["--name-field=tag", "--interval=1m"], 4
    whole = cli("score", frame, *flags, "--state=whole", "--incidents=all.jsonl").rows
    first = cli("score", frame[: 2000 * n], *flags, STATE, "--incidents=i.jsonl")
    assert "still open" in first.stderr
    closed = [incident for incident in incidents() if incident["state"] == "closed"]
    assert len(incidents()) - len(closed) == (2 if form == "keyed" else 1)
    second = cli(
        "score", frame[1200 * n : 2500 * n], frame[2400 * n :], STATE, "--incidents=i.jsonl"
    )
    assert f"{900 * n} row(s) skipped" in second.stderr
    assert f"\n  since {str(plant.index[1950])[:10]}" in second.stderr
    parts = pd.concat([first.rows, second.rows], ignore_index=True)
    pd.testing.assert_frame_equal(parts.drop(columns="row"), whole.drop(columns="row"))
    assert closed + incidents() == incidents("all.jsonl")
    assert not len(cli("score", frame, STATE).rows)


@pytest.mark.parametrize("remembered", [20_000, 100])
@pytest.mark.parametrize("fault", ["future", "1970", "old", "repeated", "autumn"])
def test_a_poor_stamp_never_costs_a_new_row(cli, plant, fault, remembered, monkeypatch):
    monkeypatch.setattr(seen, "_REMEMBERED", remembered)
    times = plant.index.to_numpy().copy()
    if fault == "autumn":
        times[1500:] -= np.timedelta64(1, "h")
    else:
        at, stamp = {
            "future": (1499, "2040"),
            "1970": (1500, "1970"),
            "old": (1500, times[700]),
            "repeated": (slice(1490, 1510), times[1490]),
        }[fault]
        times[at] = np.datetime64(stamp)
    plant.index = pd.Index(times, name="time")
    cli("score", plant[:1500], STATE)
    assert len(cli("score", plant[1500:], STATE).rows) == 1500


def test_other_readings_of_the_same_dates_are_new(cli, plant, monkeypatch):
    monkeypatch.setattr(seen, "_REMEMBERED", 100)
    a, b = plant.assign(k="a"), plant.assign(k="b")
    assert len(cli("score", a, b, a, "--key-field=k").rows) == 6000
    assert len(cli("score", plant, plant + 1).rows) == 6000


def test_dates_that_could_be_either_way_round(cli, plant):
    plant = plant.shift(1, "D")
    frame = plant.set_axis(plant.index.strftime("%d/%m/%Y %H:%M"))
    assert list(cli("score", frame).rows.score) == list(cli("score", plant).rows.score)
    assert "--day-first" in cli("score", frame[:900], STATE).stderr
    assert len(cli("score", frame[800:], STATE).rows) == 2100


def test_a_time_with_no_zone_is_in_the_feeds_own(cli, plant):
    Path("known").write_text("2025-03-04 08:20,2025-03-04 11:00")
    result = cli(
        "score", plant.tz_localize("Asia/Tokyo"), "--known=known", "--normal-until=2025-03-03 10:00"
    )
    assert (result.rows.status == "warming_up").sum() == 600
    assert "caught after 10 min" in result.stderr


def test_state_of_format_1_skips_nothing(cli, plant):
    shutil.copy(Path(__file__).parents[2] / "data/format-1/detector", "state")
    assert len(cli("score", plant[:50].set_axis(list("abcd"), axis=1), STATE).rows) == 50


def test_another_plants_file_is_refused_and_changed_channels_are_named(cli, plant):
    cli("score", plant[:1500], STATE, "-o", "out.csv")
    before = Path("state").read_bytes(), Path("out.csv").read_bytes()
    result = cli("score", plant[1500:].add_prefix("b_"), STATE, "-o", "out.csv", fails=True)
    assert "shares no channel with state" in result.stderr
    assert (Path("state").read_bytes(), Path("out.csv").read_bytes()) == before
    errors = cli("score", plant[1500:].rename(columns={"head": "lift"}), STATE).stderr
    assert "new: lift" in errors and "gone: head" in errors


def test_two_runs_cannot_share_a_state(cli, plant):
    with locked(Path("state")):
        assert "another run" in cli("score", plant, STATE, fails=True).stderr
    assert not Path("state").exists()
    cli("score", plant, STATE)


def test_settings_change_and_commands_act_on_a_state_file(cli, plant):
    cli("score", plant[:2050], STATE)
    for command, status in (("accept", "rebaselined"), ("rebaseline", "rebaselined")):
        shutil.copy("state", "copy")
        cli(command, "--state=copy")
        rows = cli("score", plant[2000:2100], "--state=copy").rows
        assert (len(rows), rows.status[0], rows.is_anomaly.sum() < 5) == (50, status, True)
    assert "no stream x" in cli("accept", STATE, "--key=x", fails=True).stderr
    rows = cli("score", plant[2050:], STATE, "--false-alarm-rate=0.05").rows
    assert rows.status[0] == "shifted" and rows.is_anomaly[200:].mean() > 0.015
    assert DPCDetector.load("state").false_alarm_rate == 0.05


@pytest.mark.parametrize("until", ["2200", "2025-03-04 12:40"])
def test_rows_until_then_are_normal(cli, plant, until):
    plant.iloc[2600:2700, 1] -= 3
    detector = DPCDetector()
    detector.learn_normal(plant[:2200])
    rows = cli("score", plant, "--normal-until", until).rows
    assert set(rows.status[:2200]) == {"warming_up"}
    assert list(rows.score[2200:]) == pytest.approx(detector.process_many(plant[2200:]).score)


def test_labels_never_reach_the_detector(cli, plant):
    marked = plant.assign(anomaly=(np.arange(3000) // 100 == 19) | (np.arange(3000) // 10 == 250))
    marked = marked.astype({"anomaly": int})
    assert "'anomaly' looks like a label" in cli("score", marked).stderr
    result = cli("score", marked, "--labels=anomaly")
    assert result.stdout == cli("score", plant).stdout
    assert "caught 1 of 2" in result.stderr and "after 50 min, on current" in result.stderr
    rerun = cli("score", marked, "--labels=anomaly", "--false-alarm-rate=0.01")
    assert result.stderr.splitlines()[-3:] == rerun.stderr.splitlines()[-3:]
    assert "no such field" in cli("score", marked, "--labels=anomly", fails=True).stderr
    assert "'current' holds fractions" in cli("score", plant[:400], "--labels=current").stderr
    cli("score", marked[:1000], "--labels=anomaly", STATE)
    assert "channels that" not in cli("score", marked[1000:2000], STATE).stderr
    cli("score", plant[2000:], STATE)


@pytest.mark.parametrize(
    "known",
    [
        "start,end\n2025-03-04 08:20,2025-03-04 11:00\n",
        "What;From;To\nbelt, slipping;2025-03-04T08:20:00Z;2025-03-04\n",
        "2025-03-04 08:20\t2025-03-04 11:00",
        "start,end\n1940,2100\n",
    ],
)
def test_a_file_of_known_incidents(cli, plant, known):
    Path("known").write_text(known, "utf-16")
    assert "caught after 10 min, on current" in cli("score", plant, "--known=known").stderr
    Path("known").write_text(known.rstrip() + "\nsoon")
    assert "known: line" in cli("score", plant, "--known=known", fails=True).stderr


def test_a_short_first_export_is_told_that_warm_up_goes_on(cli, plant):
    assert "warm-up carries on in the next run" in cli("score", plant[:50], STATE).stderr
    assert "try a lower --warmup" in cli("score", plant[:50]).stderr
