"""Read a field's value as a number, however it was written."""

import logging
import re
from math import inf, nan
from typing import Any
from unicodedata import normalize

from streamdpc_connectors.streams.limits import MAX_FIELDS

logger = logging.getLogger("streamdpc")

_MISSING = {"", "na", "n/a", "#n/a", "#na", "<na>", "nan", "nat", "null", "none", "nil", "\\n"}
_MISSING |= {"-", "--", "?", "."}
_WORDS = dict.fromkeys(_MISSING, nan) | {"true": 1.0, "false": 0.0}
_PAIRS = (
    "on/off open/closed opened/close run/stop running/stopped start/stop started/stopped yes/no "
    "active/inactive enabled/disabled occupied/unoccupied"
)
STATES = {w: 1.0 - i for pair in _PAIRS.split() for i, w in enumerate(pair.split("/"))}
# What historians and spreadsheets write where a reading should be.
FAULT = re.compile(
    r"\bbad\b|fail|fault|err|time ?out|timed out|shut ?down|no (data|sample|result|good)|scan off"
    r"|pt created|configure|not connect|out of serv|(over|under) ?range|invalid|^#|^\*+$|^\?+$",
    re.IGNORECASE,
)
_POWERS = {"k": 3, "K": 3, "M": 6, "G": 9, "B": 9, "T": 12}
_SUFFIXED = re.compile(r"(.*\d) ?([kKMGBT])")
_DECORATION = re.compile(r"""^=?["']|["']$|[$€£¥%\u200b\ufeff]""")
_SPACED = re.compile(r"[+-]?\d{1,3}([ '\u2019]\d{3})+([.,]\d*)?")
_COMMA_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?")
_DOT_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?")
# 1,234 and 1.234 are each a little over one or a little over a thousand.
AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def bare(text: str) -> str:
    """Take off what a spreadsheet puts around a number's digits."""
    text = _DECORATION.sub("", normalize("NFKC", text).strip()).strip().replace("\u2212", "-")
    if text.endswith("-"):
        text = f"-{text[:-1]}"
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    return re.sub(r"[^\d.,+-]", "", text) if _SPACED.fullmatch(text) else text


def parse_number(text: str, decimal: str | None = None) -> float | None:
    """Return the number, NaN for a missing value, or None for other text.

    Either decimal mark is read. ``decimal`` settles only the `AMBIGUOUS` numbers, whose mark is
    otherwise taken to be a decimal one.
    """
    if "_" in text:  # Python reads 1_2 as twelve
        return None
    if decimal != "," or "." not in text:
        try:
            return float(text)
        except ValueError:
            pass
    word = text.strip().lower()
    if word in _WORDS:
        return _WORDS[word]
    text, power = bare(text), ""
    if found := _SUFFIXED.fullmatch(text):  # a whole number with a B is of bytes, not billions
        text, is_bytes = found[1], found[2] == "B" and found[1].isdigit()
        power = "" if is_bytes else f"e{_POWERS[found[2]]}"
    if AMBIGUOUS.fullmatch(text):
        if decimal and decimal not in text:
            text = text[:-4] + text[-3:]
    elif _COMMA_GROUPS.fullmatch(text):
        text = text.replace(",", "")
    elif _DOT_GROUPS.fullmatch(text):
        text = text.replace(".", "")
    try:
        return float(text.replace(",", ".") + power)
    except ValueError:
        return None


def to_number(value: Any, decimal: str | None = None) -> float | None:
    """Return any field's value as `parse_number` would. A state in words is 1 or 0."""
    if isinstance(value, str):
        number = parse_number(value, decimal)
        return STATES.get(value.strip().lower()) if number is None else number
    if value is None:
        return nan
    try:
        return float(value)
    except OverflowError:
        return inf
    except (TypeError, ValueError):
        return None


class TextNotices:
    """Says once for each field that its text is being read as missing."""

    def __init__(self) -> None:
        self.told: set[str] = set()

    def tell(self, name: str, value: Any) -> None:
        if name not in self.told and len(self.told) < MAX_FIELDS:
            self.told.add(name)
            logger.warning("%.80r holds text such as %.40r, which is read as missing", name, value)
