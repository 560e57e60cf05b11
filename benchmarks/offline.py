"""How low DPC and S-DPC get on the reference panels."""

import numpy as np

from benchmarks.common import load, parser, table
from examples.paper import spiked_prices, srs
from streamdpc import DPC, SDPC


def main() -> None:
    panels = parser(__doc__).parse_args().data / "panels"
    ipi = load(panels / "ipi91.csv", usecols=range(1, 7))
    lags = (0, 1, 5, 10, 12)
    explained = (DPC(n_lags=k).fit(ipi).explained_variance_ratio_[0] for k in lags)
    table(
        ["ipi91", *(f"k = {k}" for k in lags)],
        [["% explained", *(f"{100 * e:.2f}" for e in explained)]],
    )

    rows = []
    for path in sorted(panels.glob("synth_*.csv.gz")):
        name = path.name.split(".")[0]
        Z, true = load(path), np.loadtxt(panels / f"{name}.true_f.txt")
        model = DPC(n_lags=len(true) - len(Z))
        cold, warm = model.fit(Z).mse_, model.fit(Z, initial_factors=true).mse_
        rows.append([name, f"{cold / Z.shape[1]:.4f}", f"{warm / Z.shape[1]:.4f}"])
    table(["MSE a channel", "cold", "from the true factor"], rows)

    rows = []
    for k in (1, 5, 10):
        ratios, errors = [], []
        for seed in range(20):
            clean, Z = spiked_prices(panels / "pricesSP50.csv", seed)
            robust = SDPC(n_lags=k).fit(Z)
            ratios.append(robust.srs_ / srs(Z - DPC(n_lags=k).fit(Z).reconstruct()))
            errors.append(((robust.reconstruct() - clean) ** 2).mean(axis=0).sum())
        rows.append(
            [
                k,
                f"{np.median(ratios):.2f}, {max(ratios):.2f}",
                f"{np.median(errors):.0f}, {max(errors):.0f}",
            ]
        )
    table(["k", "SRS over DPC's: median, worst", "error against the clean panel"], rows)

    prices = load(panels / "pricesSP50.csv")[:251, -31:]
    clean, rows = 100 * prices / prices[0], []
    spikes = [100 * (np.random.default_rng(seed).random(clean.shape) < 0.05) for seed in range(20)]
    for k in (1, 5, 10):
        fits = [DPC(n_lags=k).fit(clean), *(SDPC(n_lags=k).fit(clean + hit) for hit in spikes)]
        best, *errors = (((fit.reconstruct() - clean) ** 2).mean() for fit in fits)
        rows.append([k, f"{best:.1f}", f"{np.median(errors):.1f}, {max(errors):.1f}"])
    table(["k", "MSE a cell of the clean fit", "of S-DPC: median, worst"], rows)


if __name__ == "__main__":
    main()
