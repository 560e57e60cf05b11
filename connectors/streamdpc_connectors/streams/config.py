"""A TOML file of flags, with detector settings for the keys that match a pattern.

false-alarm-rate = 0.01      any command's flag
[mqtt]                       one command's own
[keys."pump-*"]              detector settings
"""

import tomllib
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

COMMANDS = ("score", "kafka", "mqtt", "prometheus", "quix", "forecast", "inspect")
DETECTOR_NAMES = (
    *("window_size", "n_components", "n_lags", "robust", "refit_every", "warmup", "adapt_after"),
    *("false_alarm_rate", "differencing", "checks", "seasons", "incident_gap", "off_when"),
    *("kind", "min_change", "direction"),
)
_FLAG_OF = {"kinds": "kind", "directions": "direction"}  # Python's names serve too
_MOST_BYTES = 1024 * 1024


class Config:
    """Names are given back with underscores, however they were written."""

    def __init__(self, path: str) -> None:
        self.path = path
        with Path(path).open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
        try:
            if len(data) > _MOST_BYTES:
                raise ValueError(f"it is longer than the limit of {_MOST_BYTES} bytes")
            is_wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")  # as Notepad can save it
            self._top = tomllib.loads(data.decode("utf-16" if is_wide else "utf-8-sig"))
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path} is not valid TOML: {error}") from None
        self._keys = self._table(self._top.pop("keys", {}), "keys")
        self._own = {n: self._table(self._top.pop(n), n) for n in COMMANDS if n in self._top}

    def _table(self, value: Any, name: str) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise ValueError(f"{self.path}: {name} must be a table, under a line [{name}]")
        return value

    def shared(self, known: Collection[str]) -> dict[str, Any]:
        return self._named(self._top, [*known, *COMMANDS, "keys"], "")

    def own(self, command: str, known: Collection[str]) -> dict[str, Any]:
        return self._named(self._own.get(command, {}), known, f" under [{command}]")

    def flags_for(self, command: str, known: Collection[str]) -> dict[str, Any]:
        return self.shared(known) | self.own(command, known)

    def keys(self) -> dict[str, dict[str, Any]]:
        """Return the detector's arguments by pattern."""
        found = {}
        for pattern, table in self._keys.items():
            place = f'keys."{pattern}"'
            named = self._named(self._table(table, place), DETECTOR_NAMES, f" under [{place}]")
            found[pattern] = self.detector_arguments(named)
        return found

    def detector_arguments(self, flags: Mapping[str, Any]) -> dict[str, Any]:
        arguments, argument_of = {}, {flag: name for name, flag in _FLAG_OF.items()}
        for name, value in flags.items():
            if name in ("checks", "seasons") and isinstance(value, str):
                value = [part.strip() for part in value.split(",")]
            elif name in ("kind", "min_change", "direction"):
                value = self._by_channel(name, value)
            arguments[argument_of.get(name, name)] = value
        return arguments

    def _by_channel(self, name: str, value: Any) -> dict[str, Any]:
        try:
            pairs = dict(text.rsplit("=", 1) for text in as_texts(value))
            return {
                k.strip(): float(v) if name == "min_change" else v.strip() for k, v in pairs.items()
            }
        except ValueError:
            raise ValueError(f"{self.path}: {name} must be a table by channel") from None

    def _named(
        self, table: Mapping[str, Any], known: Collection[str], where: str
    ) -> dict[str, Any]:
        named = {}
        for written, value in table.items():
            name = written.lstrip("-").replace("-", "_")
            if (name := _FLAG_OF.get(name, name)) not in known:
                nearest = get_close_matches(name.lower(), sorted(known), 1, 0)[0].replace("_", "-")
                raise ValueError(
                    f"{self.path}: there is no setting {written!r:.80}{where}; the nearest is "
                    f"{nearest!r}"
                )
            named[name] = value
        return named


def as_texts(value: Any, prefix: str = "") -> list[str]:
    """Return a value as a flag that may be repeated would be given it. Tables give NAME=VALUE."""
    if isinstance(value, dict):
        return [text for name, item in value.items() for text in _pairs(f"{prefix}{name}", item)]
    return [str(item) for item in (value if isinstance(value, list) else [value])]


def _pairs(name: str, item: Any) -> list[str]:
    return as_texts(item, f"{name}.") if isinstance(item, dict) else [f"{name}={item}"]
