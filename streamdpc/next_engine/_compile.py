"""How this engine is compiled. At the switch it replaces that part of `streamdpc._compile`."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit, typeof
from numba.extending import is_jitted, register_jitable
from numpy.typing import NDArray

Array = NDArray[np.float64]
Singles = NDArray[np.float32]
Floats = NDArray[Any]  # either of those
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]
Records = NDArray[Any]  # an array with named fields
Record = Any  # one of its elements
Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. The flags that assume finite numbers stay off, because NaN
# marks a missing cell.
_REORDERING = {"reassoc", "contract", "nsz"}
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def _fingerprint() -> str:
    """Numba checks only a kernel's own file, and would miss a change in one that it calls."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sources)):08x}"


_FINGERPRINT = _fingerprint()


def kernel(function: Function) -> Function:
    """Compile on first use, and cache beside the source or else in the user's cache folder."""
    function.__qualname__ += f"_{_FINGERPRINT}"  # the cache files take this name
    with suppress(RuntimeError):  # no folder is writable, so each process compiles for itself
        return cast(Function, njit(cache=True, **_OPTIONS)(function))
    return cast(Function, njit(**_OPTIONS)(function))


def inner(function: Function) -> Function:
    """Compile a function that only kernels call. It is cached as a part of them."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def stage(function: Function) -> Function:
    """Write a function into the one kernel that calls it, so that it is compiled only once."""
    return cast(Function, njit(inline="always", **_OPTIONS)(function))


def without_dispatch(function: Function) -> Function:
    """Call a kernel whose arguments always have the same types, and spare the search by type.

    With some twenty arrays, that search takes several times as long as a row.
    """
    dispatcher: Any = function
    compiled = None

    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            compiled = dispatcher.compile(tuple(map(typeof, arguments)))
        return compiled(*arguments)

    is_compiled = is_jitted(function)
    return cast(Function, call if is_compiled else np.errstate(all="ignore")(function))


def summing(function: Function) -> Function:
    """Like `inner`, for long sums. All others round as they are written."""
    return cast(Function, register_jitable(fastmath=_REORDERING, **_OPTIONS)(function))
