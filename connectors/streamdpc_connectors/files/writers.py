"""Write a scored block's records as CSV or JSON Lines."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import orjson

from streamdpc import Incident
from streamdpc.hosting import Array
from streamdpc.incidents import RECORD_FIELDS
from streamdpc_connectors.streams.bulk import Scored
from streamdpc_connectors.streams.records import FIELDS, top_channels

CSV_HEADER = ",".join(("row", *FIELDS)) + "\n"
INCIDENT_HEADER = ",".join((*RECORD_FIELDS[:9], "observed", "expected", *RECORD_FIELDS[9:])) + "\n"

# A spreadsheet runs a cell that starts with one of these. It may also split a cell at ; or a tab.
_FORMULA = re.compile(r"(^|[;\t\r\n])(\s*[=+\-@]|[\t\r])")
_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?")


def csv_cell(value: Any) -> str:
    """Return text that a spreadsheet shows as it is."""
    text = "" if value is None else str(value)
    if not _NUMBER.fullmatch(text):
        text = _FORMULA.sub(r"\1'\2", text)
    return '"' + text.replace('"', '""') + '"' if re.search('[,"\r\n]', text) else text


def _cells(values: list[Any]) -> list[str]:
    """Return `csv_cell` of each, looking at them one by one only if some need it."""
    if values.count(None) == len(values):
        return [""] * len(values)
    if None in values:
        shown = {value: csv_cell(value) for value in set(values)}
        return [shown[value] for value in values]
    if set(map(type, values)) == {str}:
        joined = "\0" + "\0".join(values)
        if not any(mark in joined for mark in (*',";=@\t\r\n', "\0-", "\0+", "\0 ")):
            return values
    return list(map(csv_cell, values))


def _numbers(values: Array | list[int]) -> list[str]:
    text = orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY).decode()
    return text[1:-1].replace("null", "").split(",")


def _blamed(scored: Scored) -> Iterator[tuple[int, list[dict[str, Any]]]]:
    """Yield each alarm's position and its top channels."""
    verdicts, names = scored.verdicts, scored.block.names
    alarms = np.flatnonzero(verdicts.is_anomaly)
    shares = verdicts.contributions[alarms]
    top = np.argsort(-shares, axis=1, kind="stable")[:, :3]
    tables = shares, scored.block.values[alarms], verdicts.expected[alarms]
    picked = (np.take_along_axis(table, top, axis=1).tolist() for table in tables)
    for i, columns, *numbers in zip(alarms.tolist(), top.tolist(), *picked, strict=True):
        yield i, top_channels(zip([names[j] for j in columns], *numbers, strict=True))


def as_csv(scored: Scored, cleaned: bool = False) -> bytes:
    block, verdicts, _ = scored
    n = len(block.rows)
    flags, blamed, shown = ["false"] * n, [""] * n, {}
    for i, top in _blamed(scored):
        names = tuple(channel["name"] for channel in top)
        if names not in shown:
            shown[names] = csv_cell(";".join(names))
        flags[i], blamed[i] = "true", shown[names]
    columns = (
        _numbers(block.rows),
        _cells(block.keys),
        _cells(block.times),
        _numbers(verdicts.score),
        flags,
        _numbers(verdicts.reconstruction_error),
        verdicts.status.tolist(),
        blamed,
        [reason or "" for reason in verdicts.reason.tolist()],
        _cells(verdicts.incident.tolist()),
        [severity or "" for severity in verdicts.severity.tolist()],
        *([[csv_cell(orjson.dumps(row).decode()) for row in scored.cleaned()]] if cleaned else []),
    )
    return ("\n".join(map(",".join, zip(*columns, strict=True))) + "\n").encode()


def incident_lines(incidents: Iterable[Incident], as_json: bool) -> bytes:
    """In CSV the channels' names are joined, and the readings are those of the first."""
    lines = []
    for incident in incidents:
        record, top = incident.to_dict(), incident.channels[0] if incident.channels else {}
        if as_json:
            lines.append(orjson.dumps(record))
        else:
            record["channels"] = ";".join(str(channel["name"]) for channel in incident.channels)
            cells = [*record.values()]
            cells[9:9] = top.get("observed"), top.get("expected")
            lines.append(",".join(map(csv_cell, cells)).encode())
    return b"".join(line + b"\n" for line in lines)


def as_json_lines(scored: Scored, cleaned: bool = False) -> bytes:
    block, verdicts, _ = scored
    blamed: list[list[dict[str, Any]]] = [[]] * len(block.rows)
    for i, top in _blamed(scored):
        blamed[i] = top
    rest = (blamed if f == "top_channels" else getattr(verdicts, f).tolist() for f in FIELDS[2:])
    names, more = ("row", *FIELDS, *["cleaned"] * cleaned), [scored.cleaned()] if cleaned else []
    return b"".join(
        orjson.dumps(dict(zip(names, values, strict=True)), option=orjson.OPT_APPEND_NEWLINE)
        for values in zip(block.rows, block.keys, block.times, *rest, *more, strict=True)
    )
