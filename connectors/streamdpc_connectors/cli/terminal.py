"""Notices, progress and errors, as the person at the terminal sees them."""

import logging
import os
import re
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click

logger = logging.getLogger("streamdpc")
_COMPILING = "compiling for this machine, once (half a minute or so)"


def as_text(text: str) -> str:
    """Keep names from the data from steering the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def say(text: str) -> None:
    """Write a line to standard error, above any progress bar."""
    from tqdm import tqdm

    tqdm.write(as_text(text), file=sys.stderr)


class _Notices(logging.Handler):
    """Says each thing once, however many streams have it to say. A worker paces itself."""

    def __init__(self) -> None:
        super().__init__()
        self._said: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if text not in self._said or record.name in ("streamdpc.kafka", "streamdpc.live"):
            say(self.format(record))
        self._said[text] = None
        if len(self._said) > 256:
            del self._said[next(iter(self._said))]


def _show_compiled(count: int, is_over: bool) -> None:
    if sys.stderr.isatty():
        sys.stderr.write("\r\x1b[K" + f"{count} of some 150 parts compiled\r" * (not is_over))


@contextmanager
def session(timestamps: bool = False) -> Iterator[None]:
    """Run a command: show the library's notices, and end every expected failure in one line."""
    from streamdpc.hosting import on_compile
    from streamdpc_connectors.streams.errors import WorkerError

    handler = _Notices()
    handler.setFormatter(logging.Formatter("%(asctime)s " * timestamps + "streamdpc: %(message)s"))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with on_compile(lambda: logger.info(_COMPILING), _show_compiled):
            yield
    except BrokenPipeError:  # quietly, and with the status that a shell gives for SIGPIPE
        with suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except KeyboardInterrupt:
        sys.exit(130)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        raise click.ClickException(f"{place}{error.strerror or error}") from None
    except (ValueError, WorkerError, ImportError) as error:
        raise click.ClickException(str(error)) from None
    finally:
        logger.removeHandler(handler)


def on_stop(stop: Callable[[], None]) -> None:
    """Call that on Ctrl-C or SIGTERM. A second one ends the process at once, which is safe too."""

    def handle(number: int, frame: Any) -> None:
        signal.signal(number, signal.SIG_DFL)
        stop()

    signal.signal(signal.SIGINT, handle)
    signal.signal(signal.SIGTERM, handle)


def progress(total: int | None, hidden: bool = False) -> Any:
    """Return a bar of bytes, or of rows if the size is unknown. Only a terminal shows it."""
    from tqdm import tqdm

    unit = "B" if total else " rows"
    return tqdm(total=total, unit=unit, unit_scale=True, leave=False, disable=hidden or None)


def check_outputs(sources: Iterable[str | None], **outputs: str | None) -> None:
    """Refuse, before any work, to write over the input or to write two things to one file."""

    def identity(path: str) -> Any:
        try:
            status = os.fstat(sys.stdin.fileno()) if path == "-" else os.stat(path)
        except OSError:
            return os.path.realpath(path)
        return status.st_dev, status.st_ino

    inputs = [source for source in sources if source]
    taken = {identity(source): "the input" for source in inputs}
    for name, path in outputs.items():
        if path in (None, "-", os.devnull):
            continue
        assert path
        if identity(path) in taken:
            raise click.UsageError(f"--{name} {path} would overwrite {taken[identity(path)]}")
        for folder in filter(os.path.isdir, inputs):
            if Path(path).resolve().is_relative_to(Path(folder).resolve()):
                raise click.UsageError(
                    f"--{name} {path} is inside the input {folder}: put it elsewhere"
                )
        if not os.path.isdir(os.path.dirname(os.path.abspath(path))):
            raise click.UsageError(f"--{name} {path}: there is no such folder")
        if name == "plot" and not path.lower().endswith((".png", ".svg", ".pdf", ".jpg")):
            raise click.UsageError(f"--plot {path} must end in .png, .svg, .pdf or .jpg")
        if name == "report" and not path.lower().endswith((".html", ".htm")):
            raise click.UsageError(f"--report {path} must end in .html")
        taken[identity(path)] = f"the file of --{name}"
