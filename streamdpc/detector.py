"""The river anomaly detector."""

import logging
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from river import base

from streamdpc._archive import StateError, understood, write_atomically
from streamdpc._compile import Array
from streamdpc._frames import as_matrix, without_times
from streamdpc._validation import whole
from streamdpc.engine.checks import NAMES
from streamdpc.engine.decisions.pooling import STATUSES
from streamdpc.engine.feed import Feed
from streamdpc.engine.intake.channels import check_width
from streamdpc.engine.intake.clock import many_seconds, seconds
from streamdpc.engine.settings import CHANGEABLE, Settings
from streamdpc.estimates.forecasting import MOST_STEPS, Forecast, forecast
from streamdpc.incidents import Incident, Rows, Tracker
from streamdpc.verdicts import Verdict, Verdicts

logger = logging.getLogger("streamdpc")

_ARGUMENTS = frozenset(asdict(Settings()))


def _block(
    X: Any, channels: Sequence[Hashable] | None, times: Any
) -> tuple[Array, list[Hashable], Array, Any]:
    """Return the rows, their channels, and their times in seconds and by position as given."""
    X, own_times = without_times(X)
    times = own_times if times is None else times
    rows, keys = as_matrix(X)
    if channels is not None:
        if len(set(channels)) != len(channels) or len(channels) != len(keys):
            raise ValueError(f"channels must give each of the {len(keys)} columns its own name")
        keys = list(channels)
    check_width(len(keys))
    if hasattr(times, "iloc"):  # a series goes by its labels
        times = times.reset_index(drop=True)
    elif times is not None and not hasattr(times, "dtype"):
        times = list(times)
    moments = np.full(len(rows), np.nan) if times is None else many_seconds(times)
    if moments.shape != (len(rows),):
        raise ValueError(f"times must give each of the {len(rows)} rows its own time")
    return rows, keys, moments, times


class DPCDetector(base.AnomalyDetector):
    """Anomaly detection for channels that move together, with or without delays.

    Dynamic principal components are refitted on a rolling window, and each new row is scored by
    how badly they reconstruct it. Channels need no scaling. None, NaN and an absent key are
    missing cells. A row's time ``t`` is a datetime or seconds since 1970, or else any datetime
    among its values.

    Assigning to ``false_alarm_rate``, ``adapt_after``, ``min_change``, ``checks``,
    ``incident_gap``, ``off_when`` or ``directions`` takes effect at the next row, and keeps all
    that has been learnt.

    Parameters
    ----------
    window_size
        The rows that the components are fitted to. Memory and refit time grow with it.
    n_components
        The number of factors, or ``"auto"``. There are always fewer than there are channels.
    n_lags
        The longest delay between channels, in rows, that a factor can follow, or ``"auto"``.
    robust
        Fit by S-DPC, so that spikes in the window do not bend the model.
    refit_every
        Rows between refits, at most ``window_size``. A young model is refitted more often, and
        an old one that still fits as little as a sixth as often.
    warmup
        Rows learnt before the first score. Until then the score is 0.
    false_alarm_rate
        The share of normal rows that may be flagged.
    adapt_after
        The most rows that a lasting change is held out of the window before it becomes the new
        normal. With 0 nothing is held.
    differencing
        ``"diff"`` scores each channel's change since its last reading, and ``"log"`` its log
        return.
    checks
        ``"all"``, or the names of the checks that may raise an alarm.
    kinds
        By channel: ``"level"``, ``"total"``, ``"angle"`` (in degrees) or ``"price"``. The others
        follow ``differencing``, and running totals among them are recognised.
    min_change
        By channel: a smaller departure from the expected reading is never an alarm.
    seasons
        ``"auto"``, None, or periods as rows or durations: ``[288]``, ``["1d", "7d"]``.
    incident_gap
        Alarms up to this many rows apart are one incident.
    off_when
        A condition such as ``"speed < 5"``. While it holds, rows are neither judged nor learnt.
    directions
        By channel: ``"up"`` or ``"down"``. A departure the other way is no alarm.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> detector = DPCDetector()
    >>> for load, noise in zip(rng.normal(size=500), 0.1 * rng.normal(size=(500, 3))):
    ...     detector.learn_one(dict(zip(["flow", "power", "pressure"], load + noise)))
    >>> detector.predict_one({"flow": 1.0, "power": 1.1, "pressure": 0.9})
    False
    >>> verdict = detector.explain_one({"flow": -1.0, "power": 1.1, "pressure": 0.9})
    >>> verdict.status, max(verdict.contributions, key=verdict.contributions.get)
    ('anomaly', 'flow')

    References
    ----------
    Peña, D. and Yohai, V. J. Dynamic Principal Components in the Time Domain. arXiv:1406.4543.
    """

    def __init__(
        self,
        window_size: int = Settings.window_size,
        n_components: int | Literal["auto"] = Settings.n_components,
        n_lags: int | Literal["auto"] = Settings.n_lags,
        robust: bool = Settings.robust,
        refit_every: int = Settings.refit_every,
        warmup: int = Settings.warmup,
        false_alarm_rate: float = Settings.false_alarm_rate,
        adapt_after: int = Settings.adapt_after,
        differencing: Literal["diff", "log"] | None = Settings.differencing,
        checks: Literal["all"] | Sequence[str] = Settings.checks,
        kinds: Mapping[Any, str] | None = None,
        min_change: Mapping[Any, float] | None = None,
        seasons: Literal["auto"] | Sequence[Any] | None = Settings.seasons,
        incident_gap: int = Settings.incident_gap,
        off_when: str | None = None,
        directions: Mapping[Any, str] | None = None,
    ) -> None:
        self.window_size = window_size
        self.n_components = n_components
        self.n_lags = n_lags
        self.robust = robust
        self.refit_every = refit_every
        self.warmup = warmup
        self.false_alarm_rate = false_alarm_rate
        self.adapt_after = adapt_after
        self.differencing = differencing
        self.checks = checks
        self.kinds = kinds
        self.min_change = min_change
        self.seasons = seasons
        self.incident_gap = incident_gap
        self.off_when = off_when
        self.directions = directions
        self._feed = Feed(Settings.of(self))
        self._tracker = Tracker(self._feed.engine.settings.incident_gap)

    @property
    def _mutable_attributes(self) -> set[str]:
        return set(CHANGEABLE)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _ARGUMENTS and "_tracker" in vars(self):
            if name in CHANGEABLE:
                self._feed.changing().change(replace(self._feed.engine.settings, **{name: value}))
                self._tracker.gap = self._feed.engine.settings.incident_gap
            else:
                logger.warning("a new %s takes effect only in a clone of this detector", name)
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tracker": self._tracker.capture()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release lacks the newer arguments."""
        vars(self).update(asdict(Settings()) | state)
        self._tracker = Tracker(self._feed.engine.settings.incident_gap)
        self._tracker.restore(state.get("_tracker", {}))

    def learn_one(self, x: dict[Any, Any], t: Any = None) -> None:
        """Take in the next row. Call it on every row: the detector decides what to learn from."""
        feed, tracker = self._feed, self._tracker
        if feed.judge(x, t) > 0.5:
            self._track(x, t, feed.explanation())
        elif tracker.open:
            tracker.pass_over(1)
        else:
            tracker.n_rows += 1
        feed.learn_judged(x, t)

    def _track(
        self,
        x: dict[Any, Any],
        t: Any,
        explanation: tuple[dict[Any, float], ...],
        stamp: Any = None,
    ) -> list[Incident]:
        """Show the incidents the alarm just judged, and return any that it closes."""
        feed = self._feed
        (shares, expected), (readings, time) = explanation, feed.readings(x, t)
        names = list(shares | readings)
        blamed, observed, due = (
            [[values.get(name, blank) for name in names]]
            for values, blank in ((shares, 0.0), (readings, np.nan), (expected, np.nan))
        )
        score, _, _, leader, spell, overshoot = (array.tolist() for array in feed.result[:6])
        when = [seconds(time)], [time if stamp is None else stamp]
        row = Rows(score, [NAMES[leader[0]]], names, blamed, observed, due, *when, spell, overshoot)
        return self._tracker.take_alarm(row)

    def score_one(self, x: dict[Any, Any], t: Any = None) -> float:
        """Score ``x`` as the next row, in [0, 1]. Above 0.5 is an alarm."""
        return self._feed.judge(x, t)

    def predict_one(self, x: dict[Any, Any], t: Any = None) -> bool:
        """Say whether ``x``, as the next row, is an alarm."""
        return self._feed.judge(x, t) > 0.5

    def explain_one(self, x: dict[Any, Any], t: Any = None) -> Verdict:
        """Give the whole verdict on ``x`` as the next row."""
        feed = self._feed
        alarm = feed.judge(x, t) > 0.5
        score, error, status, leader, *_ = feed.result
        rebuilt, (shares, expected) = feed.reconstruction(), feed.explanation()
        reason = NAMES[leader.item()] if alarm else None
        incident = None
        if alarm:
            readings, time = feed.readings(x, t)
            incident = self._tracker.id_of(readings.items(), seconds(time), self._tracker.n_rows)
        return Verdict(
            score.item(),
            alarm,
            error.item(),
            STATUSES[status.item()],
            rebuilt,
            shares,
            reason,
            expected,
            incident,
            self._tracker.severity_of(feed.result.overshoot.item()) if alarm else None,
        )

    def process_many(
        self, X: Any, channels: Sequence[Hashable] | None = None, times: Any = None
    ) -> Verdicts:
        """Score, then learn, each row of an array or data frame, exactly as the row loop would.

        ``channels`` names the columns. By default they have a frame's labels, or else their
        positions. ``times`` has each row's time. By default a frame's `DatetimeIndex` has, or
        else its first column of datetimes.
        """
        return self._process(*_block(X, channels, times))

    def _process(
        self, rows: Array, keys: list[Hashable], moments: Array, stamps: Any, in_full: bool = False
    ) -> Verdicts:
        """With ``in_full``, calm rows have their shares and expected values too."""
        width, given = len(keys), set(keys)
        if absent := [key for key in self._feed.keys if key not in given]:
            # They may be to blame for an incident.
            rows, keys = np.c_[rows, np.full((len(rows), len(absent)), np.nan)], keys + absent
        outcome = self._feed.process(rows, keys, moments, in_full)
        score, error, status, leader, spell, overshoot, shares, expected = outcome
        statuses, reasons = np.array(STATUSES, object), np.array([*NAMES, None], object)
        alarm = score > 0.5
        reason: Any = reasons[np.where(alarm, leader, len(NAMES))]
        judged = Rows(
            score, reason, keys, shares, rows, expected, moments, stamps, spell, overshoot
        )
        ids, severity, closed = self._tracker.take(judged)
        basics = (
            score.copy(),
            alarm,
            error.copy(),
            statuses[status],
            shares[:, :width],
            keys[:width],
        )
        incidents = closed + self._tracker.current()
        return Verdicts(*basics, reason, expected[:, :width], ids, incidents, stamps, severity)

    def learn_normal(
        self, X: Any, channels: Sequence[Hashable] | None = None, times: Any = None
    ) -> None:
        """Learn rows that are known to be good. They stay normal, and each call adds to them."""
        rows, keys, moments, _ = _block(X, channels, times)
        self._learn_normal(rows, keys, moments)
        self._feed.changing().vouch(False)

    def _learn_normal(self, rows: Array, keys: list[Hashable], moments: Array) -> list[Incident]:
        self._feed.changing().vouch(True)
        self._feed.process(rows, keys, moments)
        return self._tracker.pass_over(len(rows))

    def forecast(self, steps: int) -> Forecast:
        """Foretell each channel's next rows in its own units, with a 90% interval.

        It changes nothing. In warm-up it raises `ValueError`.
        """
        steps, engine = whole("steps", steps, 1, MOST_STEPS), self._feed.engine
        if not (engine.ready and engine.state.sizes.channels and engine.window.size >= 10):
            raise ValueError("there is no forecast until warm-up is over: learn more rows first")
        return forecast(engine, steps)

    def accept(self, incident: str | None = None) -> Incident:
        """Say that an incident was normal, and return it. Unlike `rebaseline`, forget nothing.

        ``incident`` is an id, and by default the last one's. One that is open is closed. If there
        is no such incident, or too little of it is remembered, this raises `ValueError`.
        """
        (found, spells), engine = self._tracker.find(incident), self._feed.changing()
        if found.state == "open" and engine.state.learning.held_rows:
            spells = [*spells, engine.state.learning.spell]
        if found.reason in ("stuck", "silent"):
            engine.allow_runs(found.reason, [c["name"] for c in found.channels], found.rows)
        elif spells and not engine.remembers(spells):
            raise ValueError(f"the incident {found.id} is too old: its rows have been forgotten")
        engine.accept(spells)
        return self._tracker.accept(found)

    def rebaseline(self) -> None:
        """Take the rows from here on as the new normal, as after maintenance."""
        self._feed.changing().rebaseline()
        self._tracker.forget_spells()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and all that has been learnt. The write is atomic."""
        write_atomically(path, self._to_bytes({}, {}))

    def _to_bytes(self, values: dict[str, Any], arrays: dict[str, np.ndarray]) -> bytes:
        return self._feed.to_bytes(values | {"incidents": self._tracker.capture()}, arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved detector, which carries on with the scores of one that never stopped.

        Loading runs no code from the file. A cut, damaged or newer file raises `StateError`.
        """
        try:
            return cls._from_bytes(Path(path).read_bytes())
        except StateError as error:
            raise StateError(f"{os.fspath(path)}: {error}") from None

    @classmethod
    @understood()
    def _from_bytes(cls, data: bytes) -> Self:
        feed, values = Feed.from_bytes(data)
        detector = cls(**asdict(feed.engine.settings))
        detector._feed = feed
        detector._tracker.restore(values.get("incidents", {}))
        return detector
