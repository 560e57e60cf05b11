"""Turn a file's or a pipe's bytes into lines, as they arrive."""

import codecs
import gzip
import io
import logging
import lzma
import os
import re
import select
import shutil
import stat
import sys
import tempfile
import time
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import IO, Any, cast

from streamdpc_connectors.streams.errors import InputError
from streamdpc_connectors.streams.limits import MAX_RECORD_BYTES

logger = logging.getLogger("streamdpc")

_READ_BYTES = 256 * 1024
_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 2 * 1024 * 1024
# A pipe that is still writing gets this long to fill the sample.
_SAMPLE_SECONDS = 0.2
# Stands in for a line that is over the limit. No text file holds this character.
TOO_LONG = "\0too long"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP = b"\x1f\x8b"
_NOT_TEXT = {
    b"\xfd7zX": "compressed with xz: unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: unpack it first",
    b"BZh9": "compressed with bzip2: unpack it first",
}


def _as_windows_1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("streamdpc-1252", _as_windows_1252)


@contextmanager
def _damage_explained() -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, NotImplementedError, lzma.LZMAError) as error:
        raise InputError(f"the zip archive cannot be read: {error}") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"the gzip data is cut or damaged: {error}") from None


class Source:
    """An open file, or standard input for "-"."""

    def __init__(self, path: str) -> None:
        self._use(sys.stdin.buffer if path == "-" else open(path, "rb"))  # noqa: SIM115

    @classmethod
    def in_archive(cls, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> "Source":
        source = cls.__new__(cls)
        with _damage_explained():
            source.file, source.live, source.size = archive.open(info), False, info.file_size
            source.magic, source.can_seek = source.file.peek(4)[:4], False
            if source.magic in (
                b"PAR1",
                b"PK\3\4",
                b"\xd0\xcf\x11\xe0",
            ):  # their readers jump about
                with source.converted() as out:
                    shutil.copyfileobj(source.file, out)
        return source

    def _use(self, file: Any) -> None:
        self.file: Any = file
        status = os.fstat(self.file.fileno())
        self.live = not stat.S_ISREG(status.st_mode)
        self.size = None if self.live else status.st_size
        self.magic: bytes = cast(Any, self.file).peek(4)[:4]
        self.can_seek = not (self.live or self.magic.startswith(_GZIP))

    def chunks(self) -> Iterator[bytes]:
        if self.magic in _NOT_TEXT:
            raise InputError(f"this is {_NOT_TEXT[self.magic]}")
        file = gzip.GzipFile(fileobj=self.file) if self.magic.startswith(_GZIP) else self.file
        with _damage_explained():
            while data := file.read1(_READ_BYTES):
                yield data
                # Python would sleep through a signal that came just before a read, so it wakes.
                can_wake = os.name == "posix" and file is self.file
                while can_wake and not self.arrives_by(time.monotonic() + 0.5):
                    pass

    def arrives_by(self, deadline: float) -> bool:
        if not self.live:
            return True
        wait = deadline - time.monotonic()
        return wait > 0 and os.name == "posix" and bool(select.select([self.file], [], [], wait)[0])

    @contextmanager
    def converted(self) -> Iterator[IO[bytes]]:
        """Give a temporary file to write to, which then takes this one's place."""
        with ExitStack() as stack:
            file = stack.enter_context(tempfile.TemporaryFile())
            yield file
            stack.pop_all()
        file.seek(0)
        self.close()
        self._use(file)

    @contextmanager
    def from_start(self) -> Iterator[None]:
        """Go back to the start of a file on disk, for a while."""
        place = self.file.tell()
        self.file.seek(0)
        try:
            yield
        finally:
            self.file.seek(place)

    def position(self) -> int:
        return 0 if self.live else self.file.tell()

    def close(self) -> None:
        if self.file is not sys.stdin.buffer:
            self.file.close()


class Lines:
    """Iterating gives lists of whole lines, beginning with those that were sampled."""

    def __init__(self, source: Source, encoding: str | None) -> None:
        self._source = source
        self.encoding = encoding
        self.sample: list[str] = []
        self.newline, self.encoding_to_write = "\n", "utf-8"  # to write it again as it is
        texts = self._decode(source.chunks())
        self.opening = next(texts, "")
        self.texts = chain([self.opening], texts)  # for a reader that wants no lines
        self._chunks = self._split(self.texts)

    def __iter__(self) -> Iterator[list[str]]:
        sample, self.sample = self.sample, []
        yield sample
        yield from self._chunks

    def extend_sample(self) -> bool:
        """Wait for more lines, then take what else has arrived. False at the end, or when full."""
        before, deadline = len(self.sample), None
        while len(self.sample) < _SAMPLE_LINES and sum(map(len, self.sample)) < _SAMPLE_CHARACTERS:
            if deadline and not self._source.arrives_by(deadline):
                break
            if (lines := next(self._chunks, None)) is None:
                break
            self.sample += lines
            if TOO_LONG in self.sample[:2]:
                raise InputError(
                    f"line {self.sample.index(TOO_LONG) + 1} is longer than the limit of "
                    f"{MAX_RECORD_BYTES} characters"
                )
            if lines:
                deadline = deadline or time.monotonic() + _SAMPLE_SECONDS
        return len(self.sample) > before

    def head(self) -> list[str]:
        """Return the lines that guesses are made from."""
        return self.sample[:_SAMPLE_LINES]

    @staticmethod
    def of_bytes(opening: bytes, data: bytes, encoding: str) -> list[str]:
        """Return the lines of a stretch of a file, whose ``opening`` has any byte-order mark."""
        if encoding.lower().replace("_", "-") in ("utf-16", "utf-32"):
            encoding += (
                "-be" if opening.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)) else "-le"
            )
        text = data.decode(encoding, "streamdpc-1252" if encoding == "utf-8" else "replace")
        return re.split("\r\n|\r|\n", re.sub("[\ufeff\x1a\0]", "", text))

    def _decode(self, chunks: Iterator[bytes]) -> Iterator[str]:
        data = next(chunks, b"")
        errors = "strict"
        if not self.encoding:
            self.encoding = _marked_encoding(data)
            errors = "streamdpc-1252" if self.encoding == "utf-8" else errors
            if errors != "strict" and "\ufffd" in data[:-4].decode(errors="replace")[:-1]:
                logger.warning("this is not UTF-8, so it is read as Windows-1252 (see --encoding)")
                self.encoding_to_write = "cp1252"
        if self.encoding != "utf-8" or data.startswith(codecs.BOM_UTF8):
            self.encoding_to_write = "utf-8-sig" if self.encoding == "utf-8" else self.encoding
        try:
            characters = codecs.getincrementaldecoder(self.encoding)(errors)
            "".encode(self.encoding)  # some codecs are not of text
        except LookupError:
            raise InputError(f"there is no encoding {self.encoding!r}") from None
        decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        try:
            text = decoder.decode(data)
            self.newline = "\r\n" if decoder.newlines == "\r\n" else "\n"
            if text.strip("\0").count("\0") > len(text) / 1000 + 4:
                raise InputError("this is not a text file; if it is, pass --encoding")
            yield text
            for data in chunks:
                yield decoder.decode(data)
            yield decoder.decode(b"", final=True)
        except UnicodeError as error:
            raise InputError(
                f"this is not {self.encoding} text ({error}): pass --encoding"
            ) from None

    @staticmethod
    def _split(texts: Iterator[str]) -> Iterator[list[str]]:
        rest, skipping = "", False
        for text in texts:
            text = text.replace("\ufeff", "").replace("\x1a", "").replace("\0", "")
            if skipping:
                _, ended, text = text.partition("\n")
                skipping = not ended
            *lines, rest = (rest + text).split("\n")
            if lines and len(lines[0]) > MAX_RECORD_BYTES:  # later ones are shorter than one read
                lines[0] = TOO_LONG
            if len(rest) > MAX_RECORD_BYTES:
                lines.append(TOO_LONG)
                rest, skipping = "", True
            yield lines
        if rest:
            yield [rest]


def _marked_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark: every other byte of Latin text is zero.
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8"
