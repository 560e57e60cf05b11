"""The container for saved state: versioned, checksummed, and free of code.

    magic (8 bytes) | version (u32) | header length (u64) | header | payloads | SHA-256

Numbers are little-endian. The header is JSON: the kind of state, its plain values, and each
payload's name, type and shape. The digest covers all that comes before it.
"""

import hashlib
import json
import math
import os
import struct
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

FORMAT_VERSION = 3
_MAGIC = b"\x89SDPC\r\n\x1a"
_PREFIX = struct.Struct("<8sIQ")
_DIGEST_SIZE = 32
_TYPES = ("<f8", "<f4", "<i8", "|i1", "|u1")
_MISFITS = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    ArithmeticError,
    MemoryError,
    RecursionError,
    struct.error,
)


class StateError(ValueError):
    """Saved state is cut, damaged, of another kind, or from a newer release."""


@contextmanager
def understood() -> Iterator[None]:
    """Refuse state whose checksum fits, but whose contents no release has written."""
    try:
        with np.errstate(all="ignore"):
            yield
    except StateError:
        raise
    except _MISFITS as error:
        raise StateError(f"the state's contents do not fit together: {error!r:.200}") from error


def pack(kind: str, values: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> bytes:
    payloads = {n: np.ascontiguousarray(a, a.dtype.newbyteorder("<")) for n, a in arrays.items()}
    layout = [[name, a.dtype.str, a.shape] for name, a in payloads.items()]
    header = json.dumps({"kind": kind, "values": values, "arrays": layout}, default=_plain).encode()
    parts = [_PREFIX.pack(_MAGIC, FORMAT_VERSION, len(header)), header]
    body = b"".join(parts + [a.tobytes() for a in payloads.values()])
    return body + hashlib.sha256(body).digest()


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"the key {value!r} cannot be saved: use text, numbers or tuples of them")


def check_version(version: int) -> None:
    if version > FORMAT_VERSION:
        raise StateError(
            f"the state has format version {version} and this release reads up to "
            f"{FORMAT_VERSION}: it is from a newer streamdpc, so upgrade, or else it is damaged"
        )


def _open(data: bytes) -> tuple[dict[str, Any], memoryview]:
    """Check the state, and return its header and payloads."""
    if not data.startswith(_MAGIC[: len(data)]) or not data:
        raise StateError("this is not streamdpc state" if data else "the state is empty")
    if len(data) < _PREFIX.size + _DIGEST_SIZE:
        raise StateError("the state is cut short")
    _, version, length = _PREFIX.unpack_from(data)
    check_version(version)
    body = memoryview(data)[:-_DIGEST_SIZE]
    if hashlib.sha256(body).digest() != data[-_DIGEST_SIZE:]:
        raise StateError("the state is cut short or damaged: its checksum does not match")
    offset = _PREFIX.size + length
    return json.loads(data[_PREFIX.size : offset]), body[offset:]


def version_of(data: bytes) -> int:
    """Return the format of state that `unpack` has accepted."""
    return _PREFIX.unpack_from(data)[1]


@understood()
def kind_of(data: bytes) -> str:
    return _open(data)[0]["kind"]


@understood()
def unpack(kind: str, data: bytes) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the values and the read-only arrays that `pack` was given."""
    header, body = _open(data)
    offset = 0
    if header["kind"] != kind:
        raise StateError(f"this is the state of a {header['kind']}, not of a {kind}")
    arrays = {}
    for name, dtype, shape in header["arrays"]:
        if dtype not in _TYPES:
            raise StateError(f"the state is damaged: {name} has the type {dtype}")
        arrays[name] = np.frombuffer(body, dtype, math.prod(shape), offset).reshape(shape)
        offset += arrays[name].nbytes
    return header["values"], arrays


def hashable(key: Any) -> Any:
    """Undo what JSON does to a key that is a tuple."""
    return tuple(map(hashable, key)) if isinstance(key, list) else key


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Leave either the old file or the whole new one, whenever the process or the power stops."""
    target = Path(path).resolve()
    try:
        handle, temporary = tempfile.mkstemp(dir=target.parent, prefix=f".{target.name}.")
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            os.chmod(temporary, target.stat().st_mode)
        os.replace(temporary, target)
    except BaseException:
        os.unlink(temporary)
        raise
