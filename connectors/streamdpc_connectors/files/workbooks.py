"""Turn a workbook's sheet into CSV, so that it gets the same guesses as a text file.

The reader holds a sheet as a full grid, so two cells far apart can ask for more memory than there
is, and it then aborts. So it runs in a process of its own, under a limit.
"""

import csv
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime, timedelta
from importlib.util import find_spec
from itertools import chain, islice
from typing import IO, Any

from streamdpc_connectors.streams.errors import InputError

MAGICS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")
_MIB = 1024 * 1024
_MOST_UNPACKED = 256 * _MIB
_MOST_MEMORY = 2048 * _MIB
_REFUSED = 3  # the exit code of a reader that has said why


def write_sheet(file: IO[bytes], size: int | None, sheet: str | None, out: IO[bytes]) -> str:
    """Write the sheet to ``out``, and return its name."""
    if size is None:
        raise InputError(
            "a workbook or a zip archive cannot be read from a pipe: give the file's name"
        )
    if file.read(2) == b"PK":
        size = _unpacked_size(file)
    if size > _MOST_UNPACKED:
        raise InputError(
            f"the workbook unpacks to {size // _MIB} MiB, and the limit is "
            f"{_MOST_UNPACKED // _MIB}: save the sheet as CSV"
        )
    if not find_spec("python_calamine"):
        raise InputError("a workbook needs python-calamine: pip install 'streamdpc[excel]'")
    command = [sys.executable, "-P", "-X", "utf8", "-m", __name__, sheet or ""]
    done = subprocess.run(command, stdin=file, stdout=out, stderr=subprocess.PIPE)
    said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    if done.returncode == _REFUSED:
        raise InputError(said)
    if done.returncode:
        raise InputError(
            f"the workbook is damaged, or a sheet needs more than the limit of "
            f"{_MOST_MEMORY // _MIB} MiB of memory: save it as CSV"
        )
    return said


def is_workbook(names: Iterable[str]) -> bool:
    return any(name.startswith("xl/") or name == "content.xml" for name in names)


def _unpacked_size(file: IO[bytes]) -> int:
    try:
        with zipfile.ZipFile(file) as archive:
            members = {member.filename: member.file_size for member in archive.infolist()}
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError("this zip archive or Excel workbook is cut or damaged") from None
    if not is_workbook(members):
        raise InputError(
            "this is a zip archive inside a folder or another archive: name it by itself"
        )
    return sum(members.values())


def _text(cell: Any, has_clock: bool) -> str:
    if isinstance(cell, float):
        text = str(int(cell)) if cell.is_integer() and abs(cell) < 1e18 else repr(cell)
        return text + "0" * bool(re.fullmatch(r"-?\d+\.\d{3}", text))  # no thousands mark, that
    if isinstance(cell, date) and has_clock and not isinstance(cell, datetime):
        return f"{cell} 00:00:00"  # the reader gives midnight as a bare date
    return str(cell.total_seconds() if isinstance(cell, timedelta) else cell)


def _convert(wanted: str) -> str:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    sys.stdin.buffer.seek(0)
    book = CalamineWorkbook.from_filelike(sys.stdin.buffer)
    sheets = [s for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
    names = [s.name for s in sheets if wanted or s.visible == SheetVisibleEnum.Visible]
    if wanted.isdigit() and wanted not in names and 0 < int(wanted) <= len(names):
        wanted = names[int(wanted) - 1]
    if wanted not in names and (wanted or not names):
        raise InputError(f"there is no sheet {wanted!r} (try {', '.join(names[:12])})")
    sheet = max(map(book.get_sheet_by_name, [wanted] if wanted else names), key=lambda s: s.height)
    rows = sheet.iter_rows() if sheet.start else iter(())
    first = list(islice(rows, 300))
    clocked = {j for row in first for j, cell in enumerate(row) if isinstance(cell, datetime)}
    csv.writer(sys.stdout, lineterminator="\n").writerows(
        [_text(cell, j in clocked) for j, cell in enumerate(row)] for row in chain(first, rows)
    )
    others = f" (the longest of {len(names)}; see --sheet)" * (len(names) > 1 and not wanted)
    return f"the sheet {sheet.name!r}{others}"


def _main() -> int:
    from python_calamine import CalamineError

    with suppress(ImportError, ValueError, OSError):  # not every system has such a limit
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (_MOST_MEMORY, _MOST_MEMORY))
    try:
        said, code = _convert(sys.argv[1]), 0
    except CalamineError as error:
        said, code = f"the workbook cannot be read: {' '.join(str(error).split())}", _REFUSED
    except InputError as error:
        said, code = str(error), _REFUSED
    print(said, file=sys.stderr)
    return code


if __name__ == "__main__":
    sys.exit(_main())
