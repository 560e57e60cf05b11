"""Pictures of fits and of scored streams. Each function returns a matplotlib figure."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamdpc._frames import as_matrix
from streamdpc.decomposition.estimators import DPC, SDPC
from streamdpc.engine.intake.kinds import OVERFLOW
from streamdpc.estimates.forecasting import Forecast
from streamdpc.verdicts import Verdicts

__all__ = ["factors", "forecast", "loadings", "outliers", "reconstruction", "stream"]

_ALARM = "tab:red"
_MOST_PANELS = 8
_MOST_LABELS = 60


def reconstruction(fit: DPC, Z: Any, channels: Sequence[Any] | None = None) -> Figure:
    """Draw channels of the fitted panel against their reconstruction; by default the first 8."""
    panel, rebuilt = as_matrix(Z)[0], np.asarray(fit.reconstruct())
    if panel.shape != rebuilt.shape:
        raise ValueError(f"the fitted panel has the shape {rebuilt.shape}, not {panel.shape}")
    names = fit.channels_[:_MOST_PANELS] if channels is None else list(channels)
    for name in set(names) - set(fit.channels_):
        raise ValueError(f"the fit has no channel {name!r}")
    figure, axes = _stacked([1.4] * len(names))
    times = _times(getattr(Z, "index", None) if hasattr(Z, "columns") else None, len(panel))
    for ax, name in zip(axes, names, strict=True):
        j = fit.channels_.index(name)
        ax.plot(times, panel[:, j], color="0.65", linewidth=1.4, label="data")
        ax.plot(times, rebuilt[:, j], linewidth=0.8, label="reconstruction")
        ax.set_ylabel(_text(name), rotation=0, ha="right", va="center")
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    axes[0].set_title(f"{len(names)} of {len(fit.channels_)} channels", loc="left")
    return figure


def forecast(told: Forecast, past: Mapping[Any, Any] | None = None, times: Any = None) -> Figure:
    """Draw the first 8 channels of a forecast, after their ``past`` readings.

    ``times`` has those of the past and then those of the forecast.
    """
    names, past = list(told.mean)[:_MOST_PANELS], past or {}
    steps, n_past = len(told.mean[names[0]]), max((len(past[name]) for name in past), default=0)
    when = np.arange(1 - n_past, steps + 1) if times is None else _times(times, n_past + steps)
    figure, axes = _stacked([1.4] * len(names))
    for ax, name in zip(axes, names, strict=True):
        own = np.asarray(past.get(name, []), float)
        ax.plot(
            when[n_past - len(own) : n_past],
            np.where(np.abs(own) < OVERFLOW, own, np.nan),
            color="0.5",
        )
        ax.fill_between(when[n_past:], told.low[name], told.high[name], alpha=0.25, linewidth=0)
        ax.plot(when[n_past:], told.mean[name], marker="." if steps < 30 else "")
        ax.set_ylabel(_text(name), rotation=0, ha="right", va="center")
    axes[0].set_title(f"{len(names)} of {len(told.mean)} channels, with 90% intervals", loc="left")
    axes[-1].set_xlabel("rows ahead" if times is None else "")
    return figure


def factors(fit: DPC, times: Any = None) -> Figure:
    """Draw each factor over the rows of the fit, or over their ``times``."""
    figure, axes = _stacked([1.8] * len(fit.factors_))
    for c, (ax, factor) in enumerate(zip(axes, fit.factors_, strict=True)):
        shown = factor if times is None else factor[: len(times)]
        ax.plot(_times(times, len(shown)), shown, linewidth=0.9)
        share = fit.explained_variance_ratio_[c]
        ax.set_title(f"factor {c}: k = {fit.n_lags_[c]}, {share:.1%} explained", loc="left")
    axes[-1].set_xlabel("row" if times is None else "")
    return figure


def loadings(fit: DPC) -> Figure:
    """Draw each component's loadings, by channel and lag."""
    size = (1.5 + 3.5 * len(fit.loadings_), 1.2 + _height(len(fit.channels_)))
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(1, len(fit.loadings_), sharey=True, squeeze=False)[0]
    for c, (ax, beta) in enumerate(zip(axes, fit.loadings_, strict=True)):
        top = np.abs(beta).max() or 1.0
        image = ax.imshow(beta, cmap="RdBu_r", vmin=-top, vmax=top, aspect="auto")
        figure.colorbar(image, ax=ax)
        ax.set(title=f"component {c}", xlabel="i, in factor[t + i]")
        ax.set_xticks(range(0, beta.shape[1], 1 + beta.shape[1] // 12))
    _name_rows(axes[0], fit.channels_)
    return figure


def outliers(fit: SDPC, times: Any = None) -> Figure:
    """Mark the cells that a robust fit gave no weight: outlying ones, and missing ones."""
    if not isinstance(fit, SDPC):
        raise TypeError("only an SDPC fit has outlying cells")
    weights = np.asarray(fit.weights_)
    figure, (ax,) = _stacked([_height(len(fit.channels_))])
    rows, columns = np.nonzero(weights == 0)
    times = getattr(fit.weights_, "index", None) if times is None else times
    ax.scatter(_times(times, len(weights))[rows], columns, 14, _ALARM)
    ax.set_ylim(len(fit.channels_) - 0.5, -0.5)
    ax.set_title(f"{len(rows)} of {weights.size} cells have no weight", loc="left")
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    _name_rows(ax, fit.channels_)
    return figure


def stream(verdicts: Verdicts, X: Any = None, times: Any = None) -> Figure:
    """Draw the score, the alarms and each channel's share of them, under the feed ``X`` if given.

    ``times`` places the rows. By default they have a frame's index, or else their positions.
    """
    n, names = len(verdicts), verdicts.channels
    if times is None and hasattr(X, "columns"):
        times = getattr(X, "index", None)
    x = _times(times, n)
    tall = _height(len(names))
    figure, axes = _stacked([1.8, tall] if X is None else [tall + 1, 1.8, tall])
    *feed, score, blame = axes
    for ax in feed:
        panel = np.ma.masked_invalid(as_matrix(X)[0])
        panel = np.ma.masked_outside(panel, -OVERFLOW, OVERFLOW)
        spread = np.ma.filled(panel.std(axis=0), 1.0)
        z = (panel - panel.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
        ax.plot(x, np.arange(len(names)) - z.clip(-8, 8) / 8, color="tab:blue", linewidth=0.5)
        ax.set_title("Feed", loc="left")
    scored = np.where(verdicts.status == "warming_up", np.nan, verdicts.score)
    score.plot(x, scored, color="0.35", linewidth=0.6)
    score.axhline(0.5, color=_ALARM, linewidth=0.8, linestyle="--")
    score.scatter(x[verdicts.is_anomaly], scored[verdicts.is_anomaly], 10, _ALARM, zorder=3)
    score.set_ylim(0, 1.03)
    score.set_title("Score, and alarms", loc="left")
    rows, columns = np.nonzero(verdicts.contributions >= 0.05)
    shares = verdicts.contributions[rows, columns]
    blame.scatter(x[rows], columns, 70 * shares, shares, cmap="Reds", vmin=-0.3, vmax=1, lw=0)
    blame.set_title("Each channel's share of an alarm (larger and darker is more)", loc="left")
    blame.grid(axis="y", color="0.92")
    blame.set_axisbelow(True)
    for ax in (*feed, blame):
        ax.set_ylim(len(names), -1)
        _name_rows(ax, names)
    return figure


def _stacked(heights: list[float]) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(11, sum(heights) + 0.8), layout="constrained")
    axes = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
    return figure, list(axes[:, 0])


def _height(n_channels: int) -> float:
    return 1.2 + 0.12 * min(n_channels, _MOST_LABELS)


def _times(index: Any, n: int) -> np.ndarray:
    """Return the index if it can be an axis, and else the row numbers."""
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if getattr(index, "tz", None) is not None:
        index = index.tz_localize(None)
    values = np.asarray(index)
    return values if values.shape == (n,) and values.dtype.kind in "iufM" else np.arange(n)


def _name_rows(ax: Axes, names: Sequence[Any]) -> None:
    shown = range(0, len(names), 1 + len(names) // (_MOST_LABELS + 1))
    ax.set_yticks(shown, [_text(names[j]) for j in shown], fontsize=9 if len(names) < 20 else 7)


def _text(name: Any) -> str:
    """Keep a name short, and keep matplotlib from reading it as a formula."""
    return str(name)[:40].replace("$", r"\$")
