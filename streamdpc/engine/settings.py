"""A detector's arguments, checked once."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal

from streamdpc._validation import whole, whole_or_auto
from streamdpc.engine.checks import NAMES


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
        plain = {
            "window_size": whole("window_size", self.window_size, 10, 1_000_000),
            "n_components": whole_or_auto("n_components", self.n_components, 0, 20),
            "n_lags": whole_or_auto("n_lags", self.n_lags, 0, 50),
            "robust": bool(self.robust),
            "refit_every": whole("refit_every", self.refit_every, 1),
            "warmup": whole("warmup", self.warmup, 10),
            "false_alarm_rate": float(rate),
            "adapt_after": whole("adapt_after", self.adapt_after, 0),
            "checks": _checked_names(self.checks),
        }
        for name, value in plain.items():
            object.__setattr__(self, name, value)
        if self.n_lags != "auto" and self.n_lags + 4 > self.first_fit:
            raise ValueError(
                f"n_lags={self.n_lags} needs {self.n_lags + 4} rows, but the first fit would have "
                f"{self.first_fit}: raise warmup and window_size, or lower n_lags"
            )

    @classmethod
    def of(cls, owner: Any) -> "Settings":
        """Read the settings from an object's attributes of the same names."""
        return cls(**{f.name: getattr(owner, f.name) for f in fields(cls)})

    @property
    def check_names(self) -> Sequence[str]:
        return NAMES if self.checks == "all" else self.checks

    @property
    def calibration(self) -> int:
        """The rows at the end of warm-up that are scored in silence, to set the alarm line."""
        return self.warmup // 3

    @property
    def first_fit(self) -> int:
        """The rows in the window when a model is first fitted."""
        return min(self.warmup - self.calibration, self.window_size)


def _checked_names(checks: Any) -> str | list[str]:
    names = [checks] if isinstance(checks, str) else checks
    if not isinstance(names, (list, tuple, set, frozenset)):
        raise TypeError(f"checks must be 'all' or a list of names, not {checks!r}")
    if list(names) == ["all"]:
        return "all"
    if not names or not all(name in NAMES for name in names):
        raise ValueError(f"checks must be 'all' or some of {', '.join(NAMES)}, not {checks!r}")
    return [name for name in NAMES if name in names]
