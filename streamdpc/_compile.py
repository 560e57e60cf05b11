"""The one place that says how kernels are compiled."""

import os
import subprocess
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from streamdpc._linking import ForLinking, Kernel

Array = NDArray[np.float64]
Singles = NDArray[np.float32]
Floats = NDArray[Any]  # either of those
Indices = NDArray[np.int64]
Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. The flags that assume finite numbers stay off, because NaN
# marks a missing cell.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
INNER_OPTIONS = {
    **_OPTIONS,
    "_nrt": False,
    "no_cpython_wrapper": True,
    "pipeline_class": ForLinking,
}


def _fingerprint() -> str:
    """Numba checks only a kernel's own file, and would miss a change in one that it calls."""
    home = Path(__file__).parent
    sources = sorted(p for name in ("decomposition", "engine") for p in (home / name).rglob("*.py"))
    sources += [home / "_compile.py", home / "_linking.py"]
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sources)):08x}"


_FINGERPRINT = _fingerprint()


def _compiled(function: Function, **options: Any) -> Function:
    function.__qualname__ += f"_{_FINGERPRINT}"  # the cache files take this name
    twin = numba.njit(**INNER_OPTIONS | options)(function)
    compiled = Kernel(function, _OPTIONS | options, twin)
    with suppress(RuntimeError):  # no folder is writable, so each process compiles for itself
        compiled.enable_caching()
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile on first use, and cache beside the source or else in the user's cache folder."""
    return _compiled(function, _nrt=True)


def lean_kernel(function: Function) -> Function:
    """Compile a kernel that makes no array, and so need not count references to any."""
    return _compiled(function, _nrt=False)


def inner_kernel(function: Function) -> Function:
    """Compile a lean kernel that only other kernels call. It is cached as a part of them."""
    return cast(Function, numba.njit(**INNER_OPTIONS)(function))


@contextmanager
def on_compile(
    first: Callable[[], None], progress: Callable[[int, bool], None] = lambda *_: None
) -> Iterator[None]:
    """Call ``first`` once, if a kernel has to be compiled inside the block.

    ``progress`` is told how many are done after each, and whether the wait is over for now.
    """

    class Listener(event.Listener):
        begun = done = 0

        def on_start(self, _: Any) -> None:
            self.begun += 1
            if self.begun == 1:
                first()

        def on_end(self, _: Any) -> None:
            self.done += 1
            progress(self.done, self.done == self.begun)

    with event.install_listener("numba:compile", Listener()):
        yield


def n_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


@contextmanager
def meanwhile(slow: Any, rehearse: Callable[[], None]) -> Iterator[None]:
    """If the block has to compile the ``slow`` kernel, let a second process cache the others.

    It does so by calling ``rehearse``. What it leaves undone is compiled here when it is needed.
    """
    code = f"import sys; sys.path[:] = sys.argv[1:]; import {rehearse.__module__} as module; "
    command = [sys.executable, "-c", f"{code}module.{rehearse.__name__}()", *sys.path]
    is_python = Path(sys.executable or "").name.lower().startswith("python")  # not if embedded
    helpers, quiet = [], subprocess.DEVNULL

    def start() -> None:
        if is_python and slow.stats.cache_path and n_cores() > 1:
            with suppress(OSError):
                helpers.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))

    try:
        with on_compile(start):
            yield
        for helper in helpers:
            with suppress(subprocess.TimeoutExpired):
                helper.wait(60)
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()
