"""A pump whose pressure follows its flow two rows later, until the pressure line blocks."""

import numpy as np

from streamdpc import DPCDetector


def pump(n_rows: int = 1200, seed: int = 0) -> list[dict[str, float]]:
    rng = np.random.default_rng(seed)
    demand = rng.normal(size=n_rows + 2)
    flow = 30 + 2 * demand[2:] + rng.normal(0, 0.2, n_rows)
    current = 5 + 0.4 * demand[1:-1] + rng.normal(0, 0.05, n_rows)
    pressure = 3 + 0.1 * demand[:-2] + rng.normal(0, 0.01, n_rows)
    pressure[800:830] = rng.normal(3, 0.1, 30)  # the usual range, but no longer following
    columns = {"flow": flow.tolist(), "current": current.tolist(), "pressure": pressure.tolist()}
    return [{name: values[t] for name, values in columns.items()} for t in range(n_rows)]


if __name__ == "__main__":
    detector, before = DPCDetector(), False
    for t, x in enumerate(pump()):
        verdict = detector.explain_one(x)
        detector.learn_one(x)
        if verdict.is_anomaly and not before:
            channel = max(verdict.contributions, key=verdict.contributions.get)
            print(f"row {t}: alarm, score {verdict.score:.2f}, look at {channel}")
        elif before and not verdict.is_anomaly:
            print(f"row {t}: back to normal")
        before = verdict.is_anomaly
