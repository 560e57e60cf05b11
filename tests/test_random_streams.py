"""Whatever comes, a score is a number in [0, 1], and a restored detector agrees."""

import pickle

import numpy as np
import pytest

from streamdpc import DPCDetector
from tests import synthetic


# The last seeds have holds longer than the window.
@pytest.mark.parametrize("seed", [*range(20), 31, 79, 121, 180, 240])
def test_random_settings_on_random_mischief(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    X = synthetic.panel(seed, 700, pick(1, 2, 3, 9), phi=pick(0.0, 0.9, 1.0))
    for _ in range(8):
        start, columns = rng.integers(700), pick(slice(None), slice(0, 1), slice(1, None))
        stretch = X[start : start + pick(1, 5, 60, 300), columns]
        stretch[:] = pick(np.nan, 0.0, np.inf, 1e140, 1e-200, stretch + 50, stretch / 1e9)
    detector = DPCDetector(
        window_size=pick(10, 40, 1000),
        n_components=pick(0, 1, 3, "auto"),
        n_lags=pick(0, 2, "auto"),
        robust=pick(True, False),
        refit_every=pick(1, 30, 10**9),
        warmup=pick(10, 50, 150),
        false_alarm_rate=pick(1e-9, 0.001, 0.25),
        adapt_after=pick(0, 1, 30, 10**12),
        differencing=pick(None, None, "diff"),
    )
    for part in np.split(X, 7):
        twin = pickle.loads(pickle.dumps(detector))
        scores = detector.process_many(part).score
        assert ((scores >= 0) & (scores <= 1)).all()
        assert synthetic.scores(twin, synthetic.rows(part)) == list(scores)
        if rng.random() < 0.2:
            detector.rebaseline()
