"""Filling gaps, cleaning faults and forecasting, beside plain rivals. Errors are in deviations."""

import logging
import warnings
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from copy import deepcopy
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from river import linear_model
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.linear_model import Ridge
from threadpoolctl import threadpool_limits

from benchmarks.common import parser, table
from streamdpc import DPCCleaner, DPCDetector
from streamdpc_connectors.files.cleaning import Cleaning
from streamdpc_connectors.streams.blocks import Block

SETS = ("tep", "skab", "lbnl", "logan", "gecco", "feeds")
LENGTHS, HORIZONS = (1, 20, 200), (1, 12)
OURS = {"streamdpc": {}, "no lags": {"n_lags": 0}, "no components": {"n_components": 0}}
_MOST_ROWS, _PAST = 5000, 1000
Results = Iterator[tuple[str, str, float]]  # a task, a method, and its figure


class Series(NamedTuple):
    X: np.ndarray  # standardised
    times: np.ndarray
    is_normal: np.ndarray
    lively: np.ndarray  # the channels that move on a fifth of the rows or more
    day: int  # rows, or 0


def cleaned_whole(X: np.ndarray, **settings: int) -> np.ndarray:
    """Clean an array as a file of it would be."""
    cleaning, rows, out = Cleaning(**settings), list(range(len(X))), X.copy()
    cleaning.add(Block(rows, rows, [None] * len(X), rows, list(map(str, range(X.shape[1]))), X))
    cleaning.finish()
    for change in cleaning.changes():
        out[change.row, int(change.channel)] = change.replacement
    cleaning.close()
    return out


def read(path: Path) -> Series:
    frame = pd.read_csv(path, nrows=_MOST_ROWS)
    is_normal = (
        frame.pop("label").to_numpy() == 0 if "label" in frame else np.ones(len(frame), bool)
    )
    times, day = np.full(len(frame), np.nan), 0
    if "time" in frame:
        times = (pd.to_datetime(frame.pop("time")) - pd.Timestamp(0)).dt.total_seconds().to_numpy()
        day = round(86_400 / np.median(np.diff(times)))
    frame = frame.loc[:, frame.std() > 0]
    X = ((frame - frame.mean()) / frame.std()).to_numpy()
    return Series(X, times, is_normal, np.flatnonzero(frame.diff().abs().gt(0).mean() > 0.2), day)


def follow(cleaner: DPCCleaner, X: np.ndarray, times: np.ndarray) -> np.ndarray:
    out = []
    for row, t in zip(X.tolist(), times.tolist(), strict=True):
        cleaner.learn_one(x := dict(enumerate(row)), t)
        out.append(list(cleaner.transform_one(x, t).values()))
    return np.array(out)


def past_of(X: np.ndarray, end: int) -> np.ndarray:
    return pd.DataFrame(X[:end]).ffill().fillna(0).to_numpy()[-_PAST:]


def miss(estimate: np.ndarray, truth: np.ndarray) -> float:
    """A gap that is left open counts as filled with the channel's mean."""
    errors = np.abs(np.nan_to_num(estimate) - truth)
    return np.nan if np.isnan(errors).all() else float(np.nanmean(errors))


def gaps_of(series: Series) -> list[tuple[int, np.ndarray]]:
    rng, starts = np.random.default_rng(0), np.linspace(450, len(series.X) - 260, 8).astype(int)
    return [(start, rng.permutation(series.lively)[:4]) for start in starts]


def live_gaps(series: Series) -> Results:
    X, times, longest = series.X, series.times, max(LENGTHS)
    cleaners, done = {n: DPCCleaner(DPCDetector(**own)) for n, own in OURS.items()}, 0
    for start, channels in gaps_of(series):
        for cleaner in cleaners.values():
            follow(cleaner, X[done:start], times[done:start])
        span, past, done = slice(start, start + longest), past_of(X, start), start
        for j in channels:
            holed, others = X[span].copy(), np.arange(X.shape[1]) != j
            holed[:, j] = np.nan
            ridge = Ridge().fit(past[:, others], past[:, j])
            fills = {n: follow(deepcopy(c), holed, times[span])[:, j] for n, c in cleaners.items()}
            fills["last value"] = np.full(longest, past[-1, j])
            fills["ridge"] = ridge.predict(past_of(X, span.stop)[-longest:, others])
            for n in LENGTHS:
                yield from (
                    (f"gap of {n}", m, miss(f[:n], X[span, j][:n])) for m, f in fills.items()
                )


def offline_gaps(series: Series) -> Results:
    X, gaps = series.X, gaps_of(series)
    for n in LENGTHS:
        for turn in range(4):
            is_gap = np.zeros(X.shape, bool)
            for start, channels in gaps[turn % 2 :: 2] if n * 16 > len(X) else gaps:
                is_gap[start : start + n, channels[turn % len(channels)]] = True
            holed = np.where(is_gap, np.nan, X)
            fills = {name: cleaned_whole(holed, **own) for name, own in OURS.items()}
            fills["straight line"] = pd.DataFrame(holed).interpolate().to_numpy()
            fills["IterativeImputer"] = IterativeImputer(skip_complete=True).fit_transform(holed)
            yield from ((f"gap of {n}", m, miss(f[is_gap], X[is_gap])) for m, f in fills.items())


def hampel(X: np.ndarray, is_centred: bool) -> np.ndarray:
    """A reading over three robust deviations from the median of eleven gives way to that."""
    padded = np.pad(X, [(5, 5) if is_centred else (10, 0), (0, 0)], "edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 11, axis=0)
    median = np.median(windows, axis=2)
    spread = 1.4826 * np.median(np.abs(windows - median[..., None]), axis=2)
    return np.where(np.abs(X - median) > 3 * spread, median, X)


def spoilt(series: Series, channels: np.ndarray, seed: int) -> np.ndarray:
    """In turn, 150 rows apart: a spike of 8 deviations, 60 stuck rows, and 60 that are 5 off."""
    rng, X = np.random.default_rng(seed), series.X.copy()
    for i, start in enumerate(range(420, len(X) - 70, 150), seed):
        j, sign, span = rng.choice(channels), rng.choice([-1, 1]), slice(start, start + 60)
        if not series.is_normal[start - 20 : start + 70].all():
            continue
        if i % 3 == 0:
            X[start, j] += 8 * sign
        else:
            X[span, j] = X[start, j] if i % 3 == 1 else X[span, j] + 5 * sign
    return X


def regression_errors(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    model, errors = linear_model.BayesianLinearRegression(), []
    for row, target in zip(past_of_all(X).tolist(), y.tolist(), strict=True):
        errors.append(abs(model.predict_one(x := dict(enumerate([1.0, *row]))) - target))
        if target == target:
            model.learn_one(x, target)
    return np.array(errors)


def past_of_all(X: np.ndarray) -> np.ndarray:
    return pd.DataFrame(X).ffill().fillna(0).to_numpy()


def faults(series: Series) -> Results:
    """The regression's target is the channel that the others explain best, and is never spoilt."""
    X, times, counts = series.X, series.times, series.is_normal & (np.arange(len(series.X)) >= 400)
    whole = past_of_all(X)[series.is_normal]
    precision = np.linalg.inv(whole.T @ whole / len(whole) + 0.01 * np.eye(X.shape[1])).diagonal()
    target = series.lively[(precision * whole.var(axis=0))[series.lively].argmax()]
    inputs = np.arange(X.shape[1]) != target
    unspoilt = np.nanmean(regression_errors(X[:, inputs], X[:, target])[counts])
    for seed in range(3):
        Y = spoilt(series, series.lively[series.lively != target], seed)
        is_known = counts[:, None] & ~np.isnan(X)
        is_bad, is_good = is_known & (Y != X), is_known & (Y == X)
        outs = {f"{n}": follow(DPCCleaner(DPCDetector(**own)), Y, times) for n, own in OURS.items()}
        outs |= {
            "offline": cleaned_whole(Y),
            "Hampel": hampel(Y, False),
            "centred": hampel(Y, True),
        }
        for name, out in (outs | {"none": Y}).items() if is_bad.any() else ():
            errors = np.abs(np.nan_to_num(out) - X)
            yield "error left in faulty cells", name, errors[is_bad].mean()
            yield "and in all, a faulty cell", name, errors[is_known].sum() / is_bad.sum()
            yield "% of good cells changed", name, 100 * np.mean(out[is_good] != Y[is_good])
        shielded = {
            n: follow(DPCCleaner(DPCDetector(**own)), Y[:, inputs], times)
            for n, own in OURS.items()
        }
        for name, out in (shielded | {"none": Y[:, inputs]}).items() if is_bad.any() else ():
            added = np.nanmean(regression_errors(out, X[:, target])[counts]) - unspoilt
            yield "error added downstream, x100", name, 100 * added


def forecasts(series: Series) -> Results:
    X, times, lively, done = series.X, series.times, series.lively, 0
    detectors = {name: DPCDetector(**own) for name, own in OURS.items()}
    for origin in np.linspace(450, len(X) - 20, 30).astype(int):
        for detector in detectors.values():
            detector.process_many(X[done:origin], times=times[done:origin])
        past, done = past_of(X, origin), origin
        told = {name: detector.forecast(max(HORIZONS)) for name, detector in detectors.items()}
        lagged = np.hstack([past[3 - lag : len(past) - lag] for lag in range(4)])
        for h in HORIZONS:
            truth = X[origin + h - 1, lively]

            def at(values: dict, h: int = h) -> np.ndarray:
                return np.array([values[j][h - 1] if j in values else np.nan for j in lively])

            guesses = {name: at(own.mean) for name, own in told.items()}
            guesses["last value"] = past[-1, lively]
            day = series.day if 0 < series.day < origin else h  # with no season, the last value
            guesses["last season"] = past_of(X, origin + h - day)[-1, lively]
            guesses["ridge"] = (
                Ridge(10).fit(lagged[:-h], past[3 + h :]).predict(lagged[-1:])[0, lively]
            )
            yield from ((f"{h} ahead", name, miss(guess, truth)) for name, guess in guesses.items())
            low, high = at(told["streamdpc"].low), at(told["streamdpc"].high)
            is_inside = ((low - 1e-9 <= truth) & (truth <= high + 1e-9))[~np.isnan(truth)]
            yield f"% covered, {h} ahead", "streamdpc", 100 * is_inside.mean()


PARTS = {"live": live_gaps, "offline": offline_gaps, "faults": faults, "forecasts": forecasts}


def results(part: str, path: Path) -> list:
    logging.disable(logging.WARNING)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return list(PARTS[part](read(path)))


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", choices=PARTS)
    arguments = options.parse_args()
    every = {name: sorted((arguments.data / name).glob("*.csv.gz")) for name in SETS}
    paths = [path for own in every.values() for path in own[:: -(-len(own) // 4)]]
    for part in [arguments.only] if arguments.only else PARTS:
        figures: dict = defaultdict(lambda: defaultdict(list))
        with ProcessPoolExecutor(2) as pool:
            for path, found in zip(
                paths, pool.map(results, [part] * len(paths), paths), strict=True
            ):
                for task, method, figure in found:
                    figures[task, method][path.parent.name].append(figure)
        means = {about: [np.nanmean(own[name]) for name in SETS] for about, own in figures.items()}
        tasks = list(dict.fromkeys(task for task, _ in means))
        rows = sorted(means.items(), key=lambda item: tasks.index(item[0][0]))
        table(
            [part, "", *SETS, "mean"],
            ([*about, *(f"{x:.2f}" for x in own), f"{np.mean(own):.3f}"] for about, own in rows),
        )


if __name__ == "__main__":
    main()
