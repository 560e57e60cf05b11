"""Markets, long feeds with no labels, and faults planted in real rows."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import PEERS, as_dicts, parser, row_loop, table
from benchmarks.measures import FIRST, episodes, over_quantile, series
from streamdpc import DPCDetector

Rows = Iterator[list[Any]]


def flagged(X: pd.DataFrame, **settings: Any) -> pd.Series:
    return pd.Series(DPCDetector(**settings).process_many(X).is_anomaly, X.index)


def markets(data: Path) -> Rows:
    shocks = pd.read_csv(data / "markets/shocks.csv", parse_dates=["date"])
    for name, market in (("sp20_1990_2022", "stocks"), ("fx_1999_2017", "fx")):
        prices, _ = series(data / f"markets/{name}.csv.gz")
        found = {"streamdpc": flagged(prices, differencing="log", false_alarm_rate=0.01)}
        returns = as_dicts(np.log(prices.ffill()).diff().fillna(0).to_numpy())
        for peer, make in PEERS.items():
            scores = np.array(row_loop(make(), returns), dtype=float)
            found[peer] = pd.Series(over_quantile(scores, 0.01), prices.index)
        for detector, flags in found.items():
            alarms = flags.iloc[FIRST:]
            on_shocks = alarms.reindex(shocks.date[shocks.market == market]).dropna()
            worst_year = alarms.rolling(250).mean().max()
            caught = f"{on_shocks.sum()} of {len(on_shocks)}"
            yield [f"{market}: {detector}", caught, f"{alarms.mean():.1%}", f"{worst_year:.1%}"]


def quiet(data: Path) -> Rows:
    for path in [*sorted(data.glob("feeds/*.csv.gz")), data / "markets/us5_hourly.csv.gz"]:
        X, _ = series(path)
        alarms = flagged(X, differencing="log" if path.parent.name == "markets" else None)
        alarms = alarms[X.notna().all(axis=1)].to_numpy()[FIRST:]
        rate = 10_000 * len(episodes(alarms)) / len(alarms)
        yield [path.name.split(".")[0], f"{alarms.mean():.2%}", f"{rate:.1f}"]


def noticed(before: np.ndarray, X: pd.DataFrame, rows: slice, column: int) -> bool:
    """Say whether the spoilt channel leads an alarm that the clean feed does not have."""
    got = DPCDetector().process_many(X.iloc[: rows.stop])
    return bool(
        (got.is_anomaly & ~before[: rows.stop] & (got.contributions.argmax(1) == column))[
            rows
        ].any()
    )


def planted(data: Path) -> Rows:
    """Each channel in turn creeps by 20 deviations of its noise, or sticks."""
    asd = [(path, 2000, 1000) for path in sorted(data.glob("asd/*.csv.gz"))]
    for name, feeds in (("tep", [(data / "tep/d01.csv.gz", 1120, 300)]), ("asd", asd)):
        found = []
        for path, n, length in feeds:
            X = series(path)[0].iloc[:n]
            before, rows = flagged(X).to_numpy(), slice(n - length, n)
            for j, noise in enumerate(X.diff().std() / np.sqrt(2)):
                if noise:
                    spoilt = X.copy()
                    spoilt.iloc[rows, j] += np.linspace(0, 20 * noise, length)
                    found.append(noticed(before, spoilt, rows, j))
        yield [f"creep over {length} rows in {name}", f"{sum(found)} of {len(found)}"]
    for name, day in (("melbourne_pedestrians", 24), ("steel_plant", 96)):
        X, _ = series(data / f"feeds/{name}.csv.gz")
        before, found = flagged(X).to_numpy(), []
        for start in range(42 * day + day // 2, min(len(X), 400 * day) - day, 21 * day):
            rows, spoilt = slice(start, start + day // 3), X.copy()
            j = int((X.iloc[start - 7 * day : start].diff().abs() > 0).mean().argmax())
            spoilt.iloc[rows, j] = X.iloc[start - 1, j]
            found.append(noticed(before, spoilt, rows, j))
        yield [f"stuck for 8 hours in {name}", f"{sum(found)} of {len(found)}"]


def main() -> None:
    data = parser(__doc__).parse_args().data
    table(["At a 1% line", "shock days flagged", "all days", "in the worst year"], markets(data))
    table(["At the defaults", "rows flagged", "episodes in 10,000 rows"], quiet(data))
    table(["Planted", "caught and blamed"], planted(data))


if __name__ == "__main__":
    main()
