import copy
import pickle
import struct

import numpy as np
import pytest

from streamdpc import DPCDetector, StateError
from tests import synthetic
from tests.synthetic import rows, scores, verdicts


@pytest.mark.parametrize(
    "settings",
    [
        {"adapt_after": 120},
        {"differencing": "diff", "n_lags": "auto"},
        {"kinds": {7: "angle", ("t", 1): "price"}, "min_change": {None: 0.3}},
    ],
)
@pytest.mark.parametrize("how", ["file", "pickle", "deepcopy"])
def test_a_restored_detector_carries_on_exactly(settings, how, tmp_path):
    feed = rows(synthetic.eventful(), ["a", 7, ("t", 1), 2.5, None])
    detector, got = DPCDetector(**settings), []
    for start in range(0, len(feed), 17):  # in warm-up, between refits, in holds, after a baseline
        if how == "file":
            detector.save(tmp_path / "state")
            detector = DPCDetector.load(tmp_path / "state")
        else:
            detector = (
                pickle.loads(pickle.dumps(detector)) if how == "pickle" else copy.deepcopy(detector)
            )
        got += verdicts(detector, feed[start : start + 17])
    assert got == verdicts(DPCDetector(**settings), feed)
    assert detector._get_params() == DPCDetector(**settings)._get_params()


@pytest.fixture
def saved(tmp_path):
    detector = DPCDetector()
    detector.process_many(synthetic.panel(0, 400, 3))
    detector.save(tmp_path / "state")
    return tmp_path / "state"


def test_a_cut_or_damaged_file_is_refused(saved):
    data = saved.read_bytes()
    for at in [
        0,
        5,
        9,
        14,
        30,
        *np.random.default_rng(0).integers(len(data), size=20),
        len(data) - 1,
    ]:
        for broken in (data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]):
            saved.write_bytes(broken)
            with pytest.raises(StateError, match=r"state: .*(cut|damaged|empty|not streamdpc)"):
                DPCDetector.load(saved)


def test_a_newer_file_or_a_pickle_is_refused(saved):
    data = saved.read_bytes()
    saved.write_bytes(data[:8] + struct.pack("<I", 99) + data[12:])
    with pytest.raises(StateError, match=r"version 99 .* newer"):
        DPCDetector.load(saved)
    saved.write_bytes(pickle.dumps(DPCDetector()))
    with pytest.raises(StateError, match="not streamdpc state"):
        DPCDetector.load(saved)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full(_):
        raise OSError("no space")

    before = saved.read_bytes()
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="no space"):
        DPCDetector().save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_key_that_cannot_be_saved_is_named(tmp_path):
    detector = DPCDetector()
    scores(detector, [{frozenset({1}): 1.0}])
    with pytest.raises(TypeError, match="frozenset"):
        detector.save(tmp_path / "state")


def test_an_old_stream_carries_on_exactly_while_its_refits_are_put_off(tmp_path):
    X, detector, scores = synthetic.panel(0, 9000, 5), DPCDetector(), []
    for part in np.array_split(X, 53):
        scores += detector.process_many(part).score.tolist()
        detector.save(tmp_path / "state")
        detector = DPCDetector.load(tmp_path / "state")
    assert scores == DPCDetector().process_many(X).score.tolist()
