"""A simulated pump with three faults, for trying things out."""

import csv

import numpy as np

_DAY = 288  # rows, five minutes apart
_DAYS = 14


def write_sample(path: str) -> None:
    """The current follows the demand at once, the flow a row later, and the pressure two."""
    rng, n = np.random.default_rng(0), _DAYS * _DAY
    gusts = np.convolve(rng.normal(size=n + 21), 0.8 ** np.arange(20), "valid")
    demand = gusts / 2 - np.cos(2 * np.pi * np.arange(n + 2) / _DAY)
    current = 5 + 0.4 * demand[2:] + rng.normal(0, 0.03, n)
    flow = 30 + 2 * demand[1:-1] + rng.normal(0, 0.2, n)
    pressure = 3 + 0.1 * demand[:-2] + rng.normal(0, 0.01, n)
    temperature = 55 + 0.8 * demand[:-2] + rng.normal(0, 0.2, n)

    leak, frozen, wear = slice(1560, 1610), slice(2400, 2470), slice(3300, 3600)
    flow[leak] -= 3
    temperature[frozen] = temperature[frozen.start]
    current[wear] += np.linspace(0, 0.6, wear.stop - wear.start)
    failed = np.zeros(n, int)
    failed[np.r_[leak, frozen, wear]] = 1

    times = np.datetime64("2024-03-01T00:00") + np.arange(n) * np.timedelta64(5, "m")
    readings = {"flow": flow, "pressure": pressure, "current": current, "temperature": temperature}
    with open(path, "x", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", *readings, "failed"])
        writer.writerows(zip(times, *np.round([*readings.values()], 3), failed, strict=True))
