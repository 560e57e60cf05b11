"""The files behind a command's arguments, which may be folders and zip archives."""

import logging
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from streamdpc_connectors.files.text import Source
from streamdpc_connectors.files.workbooks import is_workbook
from streamdpc_connectors.streams.errors import InputError

logger = logging.getLogger("streamdpc")

MOST_MEMBERS, MOST_UNPACKED = 10_000, 16 * 1024**3
_DATA = r"\.(csv|tsv|txt|dat|log|lvm|tab|prn|asc|json|jsonl|ndjson|parquet|pq|xlsx?|xlsm|ods)"
_SUFFIX = re.compile(rf"({_DATA})?(\.gz)?$", re.IGNORECASE)
_LITTER = re.compile(r"(^|/)(\.|~\$|__MACOSX/)")  # of editors and operating systems


class Member(NamedTuple):
    name: str  # as messages show it
    open: Callable[[], Source]
    is_found: bool = False  # in a folder or an archive, and not named by itself
    is_live: bool = False

    @property
    def stem(self) -> str:
        name = PurePosixPath(self.name.replace("\\", "/")).name
        return _SUFFIX.sub("", name, count=1) or name

    @property
    def folder(self) -> str:
        return PurePosixPath(self.name.replace("\\", "/")).parent.stem


def members_of(paths: Sequence[str], stack: ExitStack) -> list[Member]:
    """Archives stay open until the ``stack`` is closed."""
    members = []
    for path in paths:
        try:
            if os.path.isdir(path):
                members += _chosen(path, _in_folder(path))
            elif archive := _archive(path):
                members += _chosen(path, _in_archive(stack.enter_context(archive)))
            else:
                name, is_live = "standard input" if path == "-" else path, not os.path.isfile(path)
                members.append(Member(name, partial(Source, path), is_live=is_live))
        except InputError as error:
            raise ValueError(f"{path}: {error}") from None
    return members


def _chosen(path: str, found: Iterator[tuple[str, Callable[[], Source]]]) -> list[Member]:
    members, others = [], []
    for count, (name, opener) in enumerate(found, 1):
        if count > MOST_MEMBERS:
            raise InputError(f"it holds more files than the limit of {MOST_MEMBERS}")
        if not _LITTER.search(name):
            if (
                _SUFFIX.sub("", name, count=1) != name
                or not PurePosixPath(name).suffix[1:].isalpha()
            ):
                members.append(Member(f"{path.rstrip('/')}/{name}", opener, True))
            else:
                others.append(name)
    if others:
        logger.info("%s: passing over %.200s, as no kind of table", path, ", ".join(others))
    if not members:
        raise InputError("it holds no CSV, JSON, Parquet or workbook file")
    return sorted(members, key=lambda member: member.name)


def _in_folder(path: str) -> Iterator[tuple[str, Callable[[], Source]]]:
    for folder, folders, names in os.walk(path):
        folders[:] = [name for name in folders if not name.startswith(".")]
        for file in filter(Path.is_file, (Path(folder, name) for name in names)):
            yield file.relative_to(path).as_posix(), partial(Source, str(file))


def _archive(path: str) -> zipfile.ZipFile | None:
    if not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        if file.read(4) not in (b"PK\3\4", b"PK\5\6"):
            return None
    try:
        archive = zipfile.ZipFile(path)
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError("this zip archive or Excel workbook is cut or damaged") from None
    if is_workbook(archive.namelist()):
        archive.close()
        return None
    return archive


def _in_archive(archive: zipfile.ZipFile) -> Iterator[tuple[str, Callable[[], Source]]]:
    """No member gives more than the size that it declares."""
    if (size := sum(info.file_size for info in archive.infolist())) > MOST_UNPACKED:
        raise InputError(f"it unpacks to {size >> 20} MiB, and the limit is {MOST_UNPACKED >> 20}")
    for info in (info for info in archive.infolist() if not info.filename.endswith(("/", "\\"))):
        if info.header_offset < 0:
            raise InputError("this zip archive is cut or damaged")
        if info.flag_bits & 1:
            raise InputError("it is encrypted: unpack it first")
        yield (
            info.filename.replace("\\", "/").removeprefix("./"),
            partial(Source.in_archive, archive, info),
        )
