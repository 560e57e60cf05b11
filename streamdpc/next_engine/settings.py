"""A detector's arguments, checked once."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from datetime import timedelta
from math import inf
from numbers import Real
from typing import Any, Literal

from streamdpc._archive import hashable
from streamdpc._validation import whole, whole_or_auto
from streamdpc.next_engine.checks import REASONS
from streamdpc.next_engine.intake.condition import Condition
from streamdpc.next_engine.intake.kinds import DIFFERENCING, KINDS

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_BY_CHANNEL = ("kinds", "min_change", "directions")
WAYS = {"up": 1, "down": -1}
_AUTO_COMPONENTS, _AUTO_LAGS = 4, 5  # the most that "auto" considers


@dataclass(frozen=True)
class Settings:
    """The arguments of `streamdpc.DPCDetector`, which documents them."""

    window_size: int = 1000
    n_components: int | Literal["auto"] = 2
    n_lags: int | Literal["auto"] = 2
    robust: bool = True
    refit_every: int = 300
    warmup: int = 300
    false_alarm_rate: float = 0.001
    adapt_after: int = 1000
    differencing: Literal["diff", "log"] | None = None
    checks: Literal["all"] | Sequence[str] = "all"
    kinds: Mapping[Any, str] | None = None
    min_change: Mapping[Any, float] | None = None
    seasons: Literal["auto"] | Sequence[Any] | None = "auto"
    incident_gap: int = 100
    off_when: str | None = None
    directions: Mapping[Any, str] | None = None

    def __post_init__(self) -> None:
        if self.robust not in (True, False):
            raise TypeError(f"robust must be True or False, not {self.robust!r}")
        rate = self.false_alarm_rate
        if not isinstance(rate, Real) or not 0 < float(rate) <= 0.25:
            raise ValueError(f"false_alarm_rate must be above 0 and at most 0.25, not {rate!r}")
        if self.differencing not in (None, "diff", "log"):
            raise ValueError(
                f"differencing must be None, 'diff' or 'log', not {self.differencing!r}"
            )
        Condition.of(self.off_when)
        plain = {
            "window_size": whole("window_size", self.window_size, 10, 1_000_000),
            "n_components": whole_or_auto("n_components", self.n_components, 0, 20),
            "n_lags": whole_or_auto("n_lags", self.n_lags, 0, 50),
            "robust": bool(self.robust),
            "refit_every": whole("refit_every", self.refit_every, 1),
            "warmup": whole("warmup", self.warmup, 10),
            "false_alarm_rate": float(rate),
            "adapt_after": whole("adapt_after", self.adapt_after, 0),
            "incident_gap": whole("incident_gap", self.incident_gap, 1),
            "checks": _checked_names(self.checks),
            "seasons": _checked_seasons(self.seasons),
            "kinds": _checked_words("kinds", self.kinds, KINDS),
            "directions": _checked_words("directions", self.directions, WAYS),
            "min_change": _checked_changes(self.min_change),
        }
        for name, value in plain.items():
            object.__setattr__(self, name, value)
        n_rows = min(self.warmup - self.warmup // 3, self.window_size)
        if self.n_lags != "auto" and self.n_lags + 4 > n_rows:
            raise ValueError(
                f"n_lags={self.n_lags} needs {self.n_lags + 4} rows, but the first fit would have "
                f"{n_rows}: raise warmup and window_size, or lower n_lags"
            )

    @classmethod
    def of(cls, owner: Any) -> "Settings":
        """Read the settings from an object's attributes of the same names."""
        return cls(**{f.name: getattr(owner, f.name) for f in fields(cls)})

    def plain(self) -> dict[str, Any]:
        """Return the settings as JSON can hold them, which has only text for keys."""
        values = asdict(self)
        for name in _BY_CHANNEL:
            values[name] = values[name] and sorted(map(list, values[name].items()), key=repr)
        return values

    @classmethod
    def from_plain(cls, values: Mapping[str, Any]) -> "Settings":
        named = {name: dict(hashable(values[name])) for name in _BY_CHANNEL if values.get(name)}
        return cls(**{**values, **named})

    def kind_of(self, key: Hashable) -> int:
        named = (self.kinds or {}).get(key)
        return KINDS[named] if named else DIFFERENCING[self.differencing]

    @property
    def n_past(self) -> int:
        """The rows before it that a row's features hold."""
        return max(self.most_lags, 2)

    @property
    def most_components(self) -> int:
        return _AUTO_COMPONENTS if self.n_components == "auto" else self.n_components

    @property
    def most_lags(self) -> int:
        return _AUTO_LAGS if self.n_lags == "auto" else self.n_lags


_FOR_GOOD = {"window_size", "n_components", "n_lags", "robust", "refit_every", "warmup"}
_FOR_GOOD |= {"differencing", "kinds", "seasons"}
# The others may change while all that has been learnt is kept.
CHANGEABLE = tuple(field.name for field in fields(Settings) if field.name not in _FOR_GOOD)


def _checked_names(checks: Any) -> str | list[str]:
    names = [checks] if isinstance(checks, str) else checks
    if not isinstance(names, (list, tuple, set, frozenset)):
        raise TypeError(f"checks must be 'all' or a list of names, not {checks!r}")
    if list(names) == ["all"]:
        return "all"
    if not names or not all(name in REASONS for name in names):
        raise ValueError(f"checks must be 'all' or some of {', '.join(REASONS)}, not {checks!r}")
    return [name for name in REASONS if name in names]


def _by_channel(name: str, given: Any) -> dict[Any, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"{name} must be a dict by channel, not {given!r}")
    return dict(given or {})


def _checked_words(name: str, given: Any, words: Mapping[str, int]) -> dict[Any, str] | None:
    for key, word in (checked := _by_channel(name, given)).items():
        if not isinstance(word, str) or word not in words:
            raise ValueError(f"{name}: {key!r} must be one of {', '.join(words)}, not {word!r}")
    return checked or None


def _checked_changes(changes: Any) -> dict[Any, float] | None:
    for key, change in (checked := _by_channel("min_change", changes)).items():
        if not isinstance(change, Real) or not 0 <= float(change) < inf:
            raise ValueError(f"min_change: {key!r} must be a number from 0 up, not {change!r}")
    return {key: float(change) for key, change in checked.items()} or None


def _checked_seasons(seasons: Any) -> str | list[float | str] | None:
    """Return each period as a number of rows, or as seconds such as "86400s"."""
    given = list(seasons) if isinstance(seasons, list | tuple) else [seasons]
    if given in (["auto"], [None], ["none"], []):
        return "auto" if given == ["auto"] else None
    periods: list[float | str] = []
    for period in given:
        text = f"{period.total_seconds()}s" if isinstance(period, timedelta) else str(period)
        match = re.fullmatch(r"(\d+\.?\d*) ?(s|m|min|h|d|w)?", text.strip())
        if not match or float(match[1]) < (1e-3 if match[2] else 4) or len(given) > 3:
            raise ValueError(
                "seasons must be 'auto', None, or up to three periods, each 4 rows or more or a "
                f"duration such as '1d', not {seasons!r}"
            )
        size = float(match[1])
        periods.append(f"{size * _SECONDS[match[2]]}s" if match[2] else size)
    return periods
