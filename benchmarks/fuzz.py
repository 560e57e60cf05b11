"""Fuzz one reader with atheris. It ends at a traceback, a hang of 20 s, or 2 GB of memory."""

import argparse
import logging
import tempfile
import warnings
from pathlib import Path

import atheris


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("target", choices=["files", "messages", "conditions", "state"])
    options.add_argument("--seconds", type=int, default=600)
    arguments = options.parse_args()
    import streamdpc  # noqa: F401  (Numba cannot compile what atheris has instrumented)

    with atheris.instrument_imports(include=["streamdpc_connectors"]):
        from streamdpc_connectors.files import feed  # noqa: F401
        from tests import fuzzing
    for function in (fuzzing.Condition.__init__, fuzzing.Condition.holds, *_state_readers()):
        atheris.instrument_func(function)

    logging.disable()
    warnings.simplefilter("error", RuntimeWarning)
    (target, seeds), folder = fuzzing.TARGETS[arguments.target], tempfile.mkdtemp(prefix="fuzz-")
    for i, seed in enumerate(seeds()):
        target(seed)  # any compiling is no hang
        Path(folder, str(i)).write_bytes(seed)
    limits = [f"-max_total_time={arguments.seconds}", "-timeout=20", "-rss_limit_mb=2048"]
    atheris.Setup(["fuzz", folder, f"-artifact_prefix={folder}-", *limits], target)
    atheris.Fuzz()


def _state_readers() -> list:
    from streamdpc import _archive
    from streamdpc.engine import format_1, format_2, saving

    opening = [_archive._open, _archive.unpack, saving.restore, saving.restore_window]
    return [*opening, format_1.upgraded, format_2.restore]


if __name__ == "__main__":
    main()
