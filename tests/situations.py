"""Small seeded feeds of the kinds that people watch."""

import pandas as pd

from streamdpc import DPCDetector
from tests.synthetic import ar_factor

NOISE = 0.1  # of `pump`'s current


def wander(rng, n, phi):
    """A stationary autoregression of unit variance."""
    return ar_factor(rng, n + 2000, phi)[2000:]


def pump(rng, n, phi=0.95):
    """One load drives four sensors, the last two with a delay."""
    load = wander(rng, n + 2, phi)
    at = {"speed": (2, 1400, 30), "current": (2, 9, 1), "head": (1, 4, 0.2), "warmth": (0, 60, 3)}
    return pd.DataFrame(
        {
            name: mean + size * (load[lead : lead + n] + NOISE * rng.normal(size=n))
            for name, (lead, mean, size) in at.items()
        }
    )


def dated(frame, step):
    return frame.set_axis(pd.date_range("2025-03-03", periods=len(frame), freq=step))


def run(frame, **settings):
    return DPCDetector(**settings).process_many(frame)


def blamed(verdicts, rows):
    return verdicts.channels[verdicts.contributions[rows].sum(axis=0).argmax()]


def usual_reason(verdicts, rows):
    return pd.Series(verdicts.reason[rows]).mode()[0]
