"""Topics with placeholders, such as plant/{key}/{name}."""

import re
from itertools import zip_longest
from urllib.parse import quote

from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.limits import MAX_LABEL

_LEVELS = ("{key}", "{name}", "+")
# A broker closes the connection of a client that publishes to a topic with one of these.
_FORBIDDEN = re.compile(
    r"[+#\x00-\x1f\x7f-\x9f\ufdd0-\ufdef"
    + "".join(rf"\U{plane:04x}fffe\U{plane:04x}ffff" for plane in range(17))
    + "]"
)
_MOST_LEVELS = 100  # Mosquitto takes 200


class Pattern:
    """A placeholder is one level. Where it is repeated, the levels are joined by a slash."""

    def __init__(self, text: str) -> None:
        self.text, self._levels = text, text.split("/")
        plain = [level for level in self._levels if level not in _LEVELS]
        plain = plain[:-1] if self._levels[-1] == "#" else plain
        if not text or any(_FORBIDDEN.search(level) or "{" in level for level in plain):
            raise ValueError(
                f"--topic {text!r}: each of {{key}}, {{name}}, + and a last # must be a whole level"
            )
        self.filter = "/".join("+" if level in _LEVELS else level for level in self._levels)
        self.has_names = "{name}" in self._levels
        self._roles = [level for level in self._levels if level in _LEVELS]
        self._regex = re.compile(
            "/".join("([^/]*)" if level in _LEVELS else re.escape(level) for level in self._levels)
            .replace(r"/\#", "(?:/.*)?")
            .replace(r"\#", ".*"),
            re.DOTALL,
        )

    def overlaps(self, other: str) -> bool:
        """Whether some topic matches both this and another filter."""
        for ours, theirs in zip_longest(self.filter.split("/"), other.split("/")):
            if "#" in (ours, theirs):
                return True
            if None in (ours, theirs) or (ours != theirs and "+" not in (ours, theirs)):
                return False
        return True

    def match(self, topic: str) -> tuple[str | None, str | None] | None:
        """Return the key and the name, if it is one of this pattern's topics."""
        if not (found := self._regex.fullmatch(topic)):
            return None
        if len(topic) > MAX_LABEL:
            raise BadRecord(f"its topic is longer than the limit of {MAX_LABEL} characters")
        levels = list(zip(self._roles, found.groups(), strict=True))
        key, name = ("/".join(v for role, v in levels if role == r) for r in _LEVELS[:2])
        return key or None, name or None


class Outlet:
    """A topic that we publish to, in which {key} stands for the stream."""

    def __init__(self, flag: str, text: str) -> None:
        if not text or _FORBIDDEN.search(text) or "{" in text.replace("{key}", ""):
            raise ValueError(
                f"{flag} {text!r} may have {{key}}, and no other placeholder or wildcard"
            )
        self.text = text
        self._regex = re.compile(re.escape(text).replace(r"\{key\}", ".+"), re.DOTALL)

    def of(self, key: str | None) -> str:
        level = _FORBIDDEN.sub(lambda found: quote(found[0], safe=""), key or "all")
        level = level.replace("/", "%2F") if level.count("/") > _MOST_LEVELS else level
        return self.text.replace("{key}", level)

    def has(self, topic: str) -> bool:
        return bool(self._regex.fullmatch(topic))
