"""The one place that says how kernels are compiled."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

Array = NDArray[np.float64]
Singles = NDArray[np.float32]
Indices = NDArray[np.int64]
Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. The flags that assume finite numbers stay off, because NaN
# marks a missing cell.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Otherwise a call goes to whichever copy of a kernel was loaded first. Copies round
    # differently, so a process that compiles would not agree with one that reads the cache.
    "forceinline": True,
}
INNER_OPTIONS = {**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True}


def _fingerprint() -> str:
    """Numba checks only a kernel's own file, and would miss a change in one that it calls."""
    home = Path(__file__).parent
    sources = sorted(p for name in ("decomposition", "engine") for p in (home / name).rglob("*.py"))
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sources)):08x}"


_FINGERPRINT = _fingerprint()


def _compiled(function: Function, **options: Any) -> Function:
    function.__qualname__ += f"_{_FINGERPRINT}"  # the cache files take this name
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def kernel(function: Function) -> Function:
    """Compile on first use, and cache beside the source or else in the user's cache folder."""
    return _compiled(function, _nrt=True)


def lean_kernel(function: Function) -> Function:
    """Compile a kernel that makes no array, and so need not count references to any."""
    return _compiled(function, _nrt=False)


def inner_kernel(function: Function) -> Function:
    """Compile a lean kernel that only other kernels call. It is cached as a part of them."""
    return cast(Function, numba.njit(**INNER_OPTIONS)(function))


def outlined(function: Function) -> Function:
    """Compile a large inner kernel that is called, and not copied into each of its callers.

    Its last bits may differ between processes, so no score may be computed from its results.
    """
    options: dict[str, Any] = INNER_OPTIONS | {"forceinline": False}
    return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """Compile a lean kernel as part of its callers. With few of them, that is sooner done."""
    return _compiled(function, _nrt=False, inline="always")


@contextmanager
def on_compile(callback: Callable[[], None]) -> Iterator[None]:
    """Call ``callback`` once, if a kernel has to be compiled inside the block."""
    waiting = [callback]

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            if waiting:
                waiting.pop()()

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
