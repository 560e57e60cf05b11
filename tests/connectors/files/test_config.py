"""--config and --history."""

from pathlib import Path

import pandas as pd
import pytest

from streamdpc_connectors.kafka.partition import Partition
from streamdpc_connectors.streams.plan import OtherSettings
from tests.connectors.kafka.rig import feeds, job_for, parts_of, reopened
from tests.connectors.kafka.test_partition import take


@pytest.fixture
def fleet(plant):
    return pd.concat([plant[:700].assign(unit=key) for key in ("pump", "chiller")]).sort_index()


def warm_ups(result):
    return result.rows[result.rows.status == "warming_up"].key.value_counts().to_dict()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_flag_beats_a_pattern_which_beats_the_rest(cli, fleet, encoding):
    text = 'key-field = "unit"\nwarmup = 100\nurl = "mqtt://h"\nstate = "live"\n'
    text += '[keys."ch*"]\nwarmup = 200\n'
    Path("c.toml").write_text(text, encoding, newline="\r\n")
    assert warm_ups(cli("score", fleet, "--config=c.toml")) == {"pump": 100, "chiller": 200}
    assert set(warm_ups(cli("score", fleet, "--config=c.toml", "--warmup=90")).values()) == {90}
    assert not Path("live").exists()


def test_each_kind_of_value_is_as_its_flag(cli, plant):
    Path("c.toml").write_text(
        'ignore = ["head"]\nchecks = "spike,shift"\nno-robust = true\nn_lags = "auto"\n'
        'min-change = { current = 0.5 }\n[score]\nformat = "csv"\n[kafka]\ngroup-id = "g"\n'
    )
    flags = "--ignore=head", "--checks=spike,shift", "--no-robust", "--n-lags=auto"
    right = cli("score", plant, *flags, "--min-change=current=0.5").stdout
    assert cli("score", plant, "--config=c.toml").stdout == right != cli("score", plant).stdout


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("warmpu = 5", "no setting 'warmpu'; the nearest is 'warmup'"),
        ("[mqqt]\nurl = 'a'", "the nearest is 'mqtt'"),
        ("[mqtt]\ngroup-id = 'a'", "no setting 'group-id' under [mqtt]"),
        ("[keys.a]\nfalse-alarm = 1", "the nearest is 'false-alarm-rate'"),
        ("[keys.a]\nwarmup = 'x'", "the keys 'a': warmup"),
        ("warmup = 'x'", "c.toml: warmup: 'x' is not a valid integer"),
        ("strict = 'no'", "true or false"),
        ("warmup = ", "line 1"),
    ],
)
def test_a_wrong_file_names_its_cause(cli, plant, text, cause):
    Path("c.toml").write_text(text + "\n")
    assert cause in cli("score", plant, "--config=c.toml", fails=True).stderr


def test_the_state_keeps_the_patterns_and_refuses_another_detector(cli, fleet):
    Path("c.toml").write_text('key-field = "unit"\n[keys.chiller]\nwarmup = 200\n')
    cli("score", fleet[fleet.unit == "pump"], "--config=c.toml", "--state=s")
    assert warm_ups(cli("score", fleet, "--state=s")) == {"chiller": 200}
    Path("c.toml").write_text("[keys.chiller]\nwarmup = 250\n")
    said = cli("score", fleet, "--config=c.toml", "--state=s", fails=True).stderr
    assert "stream 'chiller'" in said and "warmup was 200 and is now 250" in said


@pytest.mark.parametrize("shape", ["wide", "long", "parquet"])
def test_history_is_the_same_as_normal_until(cli, plant, shape):
    good = plant[:900]
    if shape == "parquet":
        good.to_parquet("h")
    else:
        (good if shape == "wide" else good.melt(var_name="tag", ignore_index=False)).to_csv("h")
    right = cli("score", plant, "--normal-until=900").rows[900:]
    got = cli("score", plant[900:], "--history=h").rows
    assert list(got.score) == pytest.approx(list(right.score), abs=1e-6)
    other = cli("score", plant[900:].add_prefix("x"), "--history=h")
    assert "the history has none of its channels" in other.stderr


def test_a_replay_runs_under_the_patterns_of_its_checkpoint():
    def job(rate):
        return job_for(keys={"a*": {"false_alarm_rate": rate}})

    feed, first = feeds(1, 200)["pump-0"], Partition(0, 0, job(0.2))
    take(first, "a", feed[0])
    parts = parts_of(first.begin_snapshot())
    second = reopened(parts, job(0.001))
    for key in ("a", "another"):
        assert [take(second, key, x) for x in feed] == [take(first, key, x) for x in feed]
    assert second.take_new_plan().startswith("keys is")
    assert second.streams["another"].detector.false_alarm_rate == 0.001
    with pytest.raises(OtherSettings, match="stream 'a'"):
        reopened(parts, job_for(keys={"a": {"n_lags": 3}}))
