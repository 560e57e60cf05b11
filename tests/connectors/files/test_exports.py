"""Exports of loggers, historians and brokers, with no flags."""

import json
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from streamdpc_connectors.files import documents, workbooks

EXPORTS = Path(__file__).parents[2] / "data/exports"
EXPECTED = json.loads((EXPORTS / "expected.json").read_text("utf-8"))


def long(frame, **more):
    return frame.melt(var_name="tag", ignore_index=False).assign(**more)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_sample(cli, name):
    right, result = EXPECTED[name], cli("score", EXPORTS / name, "--strict")
    assert len(result.rows) == right["rows"]
    listed = sorted(right["channels"]) if "files" in right else right["channels"]
    assert f"; channels: {', '.join(listed)}" in result.stderr
    ends = [None if pd.isna(time) else time for time in result.rows.time.iloc[[0, -1]]]
    assert ends == [right["first_time"], right["last_time"]]
    if flags := right.get("works_with"):
        assert cli("score", EXPORTS / name, *flags.split()).stdout == result.stdout
    found = json.loads(cli("inspect", EXPORTS / name, "--json").stdout)
    first = {channel["name"]: channel["first"] for channel in found["channels"]}
    assert list(first)[: len(listed)] == listed and found["rows"] == right["rows"]
    assert right.get("first_values", {}).items() <= first.items()
    assert cli("score", EXPORTS / name, *shlex.split(found["flags"])).stdout == result.stdout


def test_a_short_header_that_could_lack_either_end_is_refused(cli, plant):
    Path("f").write_text("a,b,c\n" + plant.to_csv(index=False, header=False))
    assert "--unnamed first" in cli("score", "f", fails=True).stderr
    assert "channels: a, b, c, column_4" in cli("score", "f", "--unnamed=last").stderr


@pytest.mark.parametrize("order", ["by time", "by name", "newest first", "shuffled", "jittered"])
def test_one_reading_a_line_in_any_order(cli, plant, order):
    frame = long(plant, quality=192, sensor_id=lambda f: f.tag.map(len), unit="x")
    frame = {
        "by time": frame.sort_index(kind="stable"),
        "by name": frame,
        "newest first": frame.sort_index(ascending=False),
        "shuffled": frame.sample(frac=1, random_state=0),
        "jittered": frame.set_axis(
            frame.index + pd.to_timedelta(frame.tag.map(len).to_numpy(), "s")
        )
        .rename_axis("time")
        .sort_index(),
    }[order]
    result = cli("score", frame)
    assert "--name-field tag --value-field value --interval 1m" in result.stderr
    assert list(result.rows.score) == list(cli("score", plant).rows.score)


@pytest.mark.parametrize("order", ["by name", "as it happened", "by stamp"])
def test_the_repeated_hour_loses_nothing(cli, plant, order):
    times = pd.date_range("2024-10-26", periods=3000, freq="1min", tz="Europe/Berlin")
    frame = long(plant.set_axis(times.rename("time")))
    frame = (frame if order == "by name" else frame.sort_index(kind="stable")).tz_localize(None)
    rows = cli("score", frame.sort_index(kind="stable") if order == "by stamp" else frame).rows
    wide = cli("score", plant.set_axis(times.tz_localize(None).rename("time"))).rows
    assert list(rows.score) == list(wide.score)


def test_a_pipe_names_the_grace_that_would_have_kept_its_readings(plant):
    def piped(*flags):
        command = [sys.executable, "-m", "streamdpc_connectors", "score", "-", *flags]
        command += ["--name-field=tag", "--interval=1m"]
        text = long(plant[:61]).to_csv()
        return subprocess.run(command, input=text, capture_output=True, text=True).stderr

    assert "--grace 1h would have kept every" in piped()
    assert "late" not in piped("--grace=1h")


def test_names_beside_several_readings_are_a_key_and_a_status_is_neither(cli, plant):
    fleet = pd.concat([plant.assign(site="a"), plant.assign(site="b")])
    assert "pass --key-field site" in cli("score", fleet).stderr
    weather = np.random.default_rng(0).choice(["sun", "rain", "fog"], len(plant))
    errors = cli("score", plant[["head"]].assign(sky=weather)).stderr
    assert "channels: head;" in errors and "--key-field" not in errors
    assert set(
        cli("score", pd.concat([long(plant, site="a"), long(plant, site="b")])).rows.key
    ) == {"a", "b"}


def test_numbered_tags_a_sensor_in_words_and_further_tables(cli, plant):
    frame, right = long(plant), list(cli("score", plant).rows.score)
    numbered = frame.assign(tag=frame.tag.map({n: i for i, n in enumerate(sorted(plant))}))
    assert list(cli("score", numbered.rename(columns={"tag": "tagid"})).rows.score) == right
    door = pd.DataFrame({"tag": "door", "value": "ajar"}, plant.index[:400])
    assert list(cli("score", pd.concat([door, frame])).rows.score) == right
    tables = (f"#datatype,string,double\n{part.to_csv()}" for _, part in frame.groupby("tag"))
    Path("f").write_text("\n".join(tables))
    assert list(cli("score", "f", "--strict").rows.score) == right


def test_a_guessed_shape_is_kept_in_the_state(cli, plant):
    parts = [cli("score", long(part), "--state=s").rows for part in (plant[:900], plant[800:])]
    assert list(pd.concat(parts).score) == list(cli("score", plant).rows.score[:-2])


def test_a_workbook_gets_the_guesses_of_a_text_file(cli, plant):
    book = openpyxl.Workbook()
    book.active.append(["Notes", 1])
    sheet = book.create_sheet("Log")
    for row in (
        ["North site"],
        [plant.index[0]],
        [],
        ["time", *plant],
        [None, "rpm", "A", "bar", "°C"],
    ):
        sheet.append([None, *row])
    for row in plant[:1500].itertuples():
        sheet.append([None, *row])
    book.save("b.xlsx")
    result = cli("score", "b.xlsx", "--strict")
    assert "the sheet 'Log'" in result.stderr
    assert (
        result.stdout
        == cli("score", plant[:1500]).stdout
        == cli("score", "b.xlsx", "--sheet=2").stdout
    )
    assert "try Sheet, Log" in cli("score", "b.xlsx", "--sheet=Lg", fails=True).stderr


def test_input_past_a_limit_is_refused(cli, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["CV900000"] = 1
    book.save("far.xlsx")
    assert "limit of 2048 MiB" in cli("score", "far.xlsx", fails=True).stderr
    with zipfile.ZipFile("big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/a.xml", bytes(3 << 20))
    monkeypatch.setattr(workbooks, "_MOST_UNPACKED", 2 << 20)
    assert "unpacks to 3 MiB" in cli("score", "big.xlsx", fails=True).stderr
    monkeypatch.setattr(documents, "_MOST_CHARACTERS", 1000)
    assert "at most" in cli("score", EXPORTS / "prometheus.json", fails=True).stderr


def test_prometheus_with_its_wrapper(cli):
    result = json.loads((EXPORTS / "prometheus.json").read_text())
    for indent in (None, 2):
        answer = {"status": "success", "data": {"resultType": "matrix", "result": result}}
        Path("p").write_text(json.dumps(answer, indent=indent))
        assert cli("score", "p").stdout == cli("score", EXPORTS / "prometheus.json").stdout
    Path("p").write_text(json.dumps([{"metric": {}, "value": [1, "2"]}]))
    assert "range query" in cli("score", "p", fails=True).stderr
