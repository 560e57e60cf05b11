"""A river regression keeps its accuracy through a stuck sensor, behind a DPCCleaner."""

import numpy as np
from matplotlib.figure import Figure
from river import linear_model, preprocessing

from streamdpc import DPCCleaner

rng, n, stuck = np.random.default_rng(0), 1600, slice(1200, 1400)
demand = np.convolve(rng.normal(size=n + 41), 0.9 ** np.arange(40), "valid")
readings = {
    "current": 5 + 0.4 * demand[2:] + rng.normal(0, 0.1, n),
    "flow": 30 + 2 * demand[1:-1] + rng.normal(0, 0.2, n),
    "pressure": 3 + 0.1 * demand[:-2] + rng.normal(0, 0.02, n),
}
delivered = 30 + 2 * demand[1:-1]  # what the model is to foretell
readings["flow"][stuck] = readings["flow"][stuck.start]


def regression():
    return preprocessing.StandardScaler() | linear_model.LinearRegression(intercept_init=30)


models = {"alone": regression(), "behind the cleaner": DPCCleaner() | regression()}
errors = {name: np.empty(n) for name in models}
for t in range(n):
    x = {name: float(values[t]) for name, values in readings.items()}
    for name, model in models.items():
        errors[name][t] = model.predict_one(x) - delivered[t]
        if t < 1000:  # the truth comes from a laboratory, which has stopped by then
            model.learn_one(x, delivered[t])
        elif name != "alone":
            model["DPCCleaner"].learn_one(x)

figure = Figure(figsize=(8, 4), layout="constrained")
top, bottom = figure.subplots(2, sharex=True)
top.plot(readings["flow"], color="0.4")
top.set(ylabel="flow, as read", xlim=(1100, 1500))
for name, error in errors.items():
    print(f"{name}: a mean error of {np.abs(error[stuck]).mean():.2f} while the sensor is stuck")
    bottom.plot(error, label=name)
bottom.set(ylabel="the model's error", xlabel="row", ylim=(-10, 10))
bottom.legend(ncols=2, frameon=False)
figure.savefig("stuck-sensor.png", dpi=100)
