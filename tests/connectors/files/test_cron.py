"""What a run from cron needs."""

from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner

from streamdpc_connectors.cli import main

STATE = "--state=pump.state"


def test_fail_on(cli, plant):
    cli("score", plant[:900], "--fail-on=minor")
    assert cli("score", plant, "--fail-on=major", fails=True).exit_code == 3
    quiet = plant[:900].copy()
    quiet.iloc[800:812, 0] = np.nan
    cli("score", quiet, "--fail-on=major")
    assert cli("score", quiet, "--fail-on=minor", fails=True).exit_code == 3


def test_a_day_that_is_run_again_or_is_empty_leaves_the_outputs(cli, plant):
    flags = STATE, "-o", "s.csv", "--incidents=i.csv", "--report=r.html"
    cli("score", plant[:2000], *flags)
    before = [Path(name).read_bytes() for name in ("s.csv", "i.csv", "r.html")]
    assert pd.read_csv("i.csv").state.iloc[-1] == "open"
    for day in (plant[:2000], plant[:0]):
        cli("score", day, *flags)
        assert before == [Path(name).read_bytes() for name in ("s.csv", "i.csv", "r.html")]


def test_normal_until_acts_or_refuses(cli, plant):
    cli("score", plant[:900], STATE)
    assert "no new row" in cli("score", plant, STATE, "--normal-until=500", fails=True).stderr
    assert not cli("score", plant[:2200], STATE, "--normal-until=2200").rows.is_anomaly.any()


def test_status_has_the_ids_that_accept_takes(cli, plant):
    first, *_, last = cli("score", plant[:2000], STATE).rows.incident.dropna()
    said = CliRunner().invoke(main, ["status", STATE]).stdout
    assert "in a major incident" in said and "last row: 2025-03-04T09:19" in said
    assert f"{last} open major" in said and f"{first} closed" in said
    assert f"accepts the incident {first}" in cli("accept", first, STATE).stderr
    assert f"{first} accepted" in CliRunner().invoke(main, ["status", STATE]).stdout
    assert "no incident 'abc'" in cli("accept", "abc", STATE, fails=True).stderr


def test_a_new_state_is_announced(cli, plant):
    assert "starts a new state" in cli("score", plant[:100], STATE).stderr
    assert "starts a new state" not in cli("score", plant[100:200], STATE).stderr


def test_a_column_that_is_gone_is_named_unless_it_is_ignored(cli, plant):
    for i, day in enumerate(
        (plant[600:900].drop(columns="head"), plant[600:900].assign(head=None))
    ):
        cli("score", plant[:600], f"--state={i}")
        got = cli("score", day, f"--state={i}")
        assert "silent: head had no usable reading" in got.stderr
        assert got.rows.top_channels.iloc[-1] == "head"
    cli("score", plant[:600], STATE)
    assert "silent" not in set(cli("score", plant[600:900], STATE, "--ignore=head").rows.reason)


def test_off_when_must_name_a_channel(cli, plant):
    assert "--off-when names sped" in cli("score", plant, "--off-when=sped<5", fails=True).stderr


def test_prices_and_slow_rows_get_their_flags_named(cli, plant):
    days = pd.date_range("2020-01-01", periods=900, name="day")
    walks = np.exp(0.01 * np.random.default_rng(0).normal(size=(900, 4)).cumsum(axis=0))
    said = cli("score", pd.DataFrame(walks, days, list("abcd"))).stderr
    assert "--differencing log" in said and "--false-alarm-rate 0.01" in said
    assert "--differencing" not in cli("score", plant[:900]).stderr
