"""Reproduce the tables of Peña and Yohai (arXiv:1406.4543), each beside the published figures."""

import argparse
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from tqdm import trange

from streamdpc import DPC, SDPC
from streamdpc.baselines import brillinger_reconstruction, opc_reconstruction

LAGS = (1, 5, 10)
SIMULATION = {
    100: [1.31, 0.78, 0.67, 0.89, 0.018, 0.016, 2.05, 2.08, 2.17],
    500: [1.42, 0.79, 0.66, 0.97, 0.034, 0.025, 2.03, 2.03, 2.03],
}


def show(name: str, values: Iterable[float | str]) -> None:
    print(f"{name:<20}", *(f"{v:>8}" if isinstance(v, str) else f"{v:8.4g}" for v in values))


def mse(Z: np.ndarray, rebuilt: np.ndarray) -> float:
    return float(((Z - rebuilt) ** 2).mean(axis=0).sum())


def srs(residuals: np.ndarray) -> float:
    """The sum of squared M-scales, by their fixed-point iteration."""
    scale = residuals.std(axis=0)
    for _ in range(200):
        rho = 1 - (1 - np.minimum((residuals / (5.13 * scale)) ** 2, 1)) ** 3
        scale *= np.sqrt(rho.mean(axis=0) / 0.1)
    return float((scale**2).sum())


def simulation(replications: int) -> None:
    rng = np.random.default_rng(0)
    names = [f"{method} {k}" for method in ("OPC", "DPC") for k in LAGS]
    show("Simulation, MSE", [*names, "BDPC 10", "BDPC 20", "BDPC 50"])
    for n, published in SIMULATION.items():
        errors = []
        for _ in trange(replications, desc=f"T = {n}", leave=False, disable=None):
            v = rng.normal(size=n + 2)
            Z = np.column_stack([v[:-2], v[1:-1], v[2:]]) + 0.1 * rng.normal(size=(n, 3))
            rebuilt = [opc_reconstruction(Z, k) for k in LAGS]
            rebuilt += [DPC(n_lags=k, tol=1e-4).fit(Z).reconstruct() for k in LAGS]
            rebuilt += [brillinger_reconstruction(Z, reach) for reach in (10, 20, 50)]
            errors.append([mse(Z, R) for R in rebuilt])
        show(f"T = {n}", np.mean(errors, axis=0).round(3))
        show("  published", published)


def production(path: Path) -> None:
    Z, lags = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, 7)), (0, 1, 5, 10, 12)
    print()
    show("ipi91, % explained", [f"k = {k}" for k in lags])
    show("OPC", [100 - 100 * mse(Z, opc_reconstruction(Z, k)) / Z.var(axis=0).sum() for k in lags])
    show("  published", [63.07, 66.19, 76.66, 77.98, 80.00])
    show("DPC", [100 * DPC(n_lags=k).fit(Z).explained_variance_ratio_[0] for k in lags])
    show("  published", [63.07, 82.47, 90.05, 94.81, 96.67])


def spiked_prices(path: Path, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The paper's Madrid prices are not to be had, so 31 American stocks stand in."""
    prices = np.loadtxt(path, delimiter=",", skiprows=1)[-251:, :31]
    clean = 100 * prices / prices[0]
    return clean, clean + 100 * (np.random.default_rng(seed).random(clean.shape) < 0.05)


def robust_example(path: Path) -> None:
    clean, Z = spiked_prices(path, 0)
    plain = [DPC(n_lags=k).fit(Z).reconstruct() for k in LAGS]
    robust = [SDPC(n_lags=k).fit(Z).reconstruct() for k in LAGS]
    print()
    show("Spiked prices", [f"k = {k}" for k in LAGS])
    show(
        "SRS, S-DPC over DPC",
        [round(srs(Z - r) / srs(Z - p), 2) for r, p in zip(robust, plain, strict=True)],
    )
    show("  published (Madrid)", [0.37, 0.32, 0.29])
    show("DPC against clean", [mse(clean, p) for p in plain])
    show("S-DPC against clean", [mse(clean, r) for r in robust])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--panels", type=Path, help="a folder with ipi91.csv and pricesSP50.csv")
    arguments = parser.parse_args()
    simulation(arguments.replications)
    if arguments.panels:
        production(arguments.panels / "ipi91.csv")
        robust_example(arguments.panels / "pricesSP50.csv")
