"""streamdpc score"""

import gc
import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any

import click
from click import option

from streamdpc_connectors.cli import config, options
from streamdpc_connectors.cli.terminal import check_outputs, progress, say, session

logger = logging.getLogger("streamdpc")


@click.command(short_help="Score files, and find their incidents.")
@options.file_argument
@options.OUTPUTS
@option("--state", metavar="FILE", help="Carry on from this file, and save to it at the end.")
@option("--max-streams", type=click.IntRange(1), default=1000, show_default=True)
@options.normal_until
@option("--labels", metavar="COLUMN", help="Backtest against this column of 0 and 1.")
@options.known
@options.strict
@options.FIELDS
@options.STREAMS
@options.DETECTOR
@options.FILE
@options.fail_on
@options.ALERTS
@options.history
@config.option
@option("--jobs", type=click.IntRange(1, 64), help="Processes for many keys. [default: up to 4]")
def score(
    file: tuple[str, ...],
    state: str | None,
    max_streams: int,
    normal_until: str | None,
    labels: str | None,
    known: str | None,
    strict: bool,
    fail_on: str | None,
    history: str | None,
    jobs: int | None,
    **flags: Any,
) -> None:
    """Score each row of each FILE (CSV, JSON, Parquet, a workbook, a folder, a zip, or -)."""
    wanted = options.OUTPUTS.take(flags)
    alerts = options.given({"outbox": state and f"{state}.outbox"}) | options.ALERTS.take(flags)
    paths = {name: path for name, path in wanted.items() if name != "form"}
    check_outputs([*file, known, history], **paths, state=state, outbox=alerts.get("outbox"))
    if labels and known:
        raise click.UsageError("give --labels or --known, and not both")
    with session(), ExitStack() as stack:
        from streamdpc.hosting import Crew, n_cores
        from streamdpc_connectors.alerts.outbox import Outbox
        from streamdpc_connectors.alerts.silence import Watch
        from streamdpc_connectors.files.blocks import Faults
        from streamdpc_connectors.files.description import Overrides
        from streamdpc_connectors.files.feed import Feed, naming
        from streamdpc_connectors.files.history import read_history
        from streamdpc_connectors.files.known import Backtester, read_known
        from streamdpc_connectors.files.outputs import Outputs
        from streamdpc_connectors.files.scoring import FileScorer
        from streamdpc_connectors.files.state import RunState
        from streamdpc_connectors.streams.saved import locked

        if state:
            stack.enter_context(locked(Path(state)))
        fields = options.FIELDS.take(flags) | options.STREAMS.take(flags)
        if "name_field" in fields and not (state and Path(state).exists()):
            fields.setdefault("interval", "auto")
        crew = stack.enter_context(closing(Crew(jobs or min(n_cores(), 4))))
        if "key_field" in fields:
            crew.expect(sum(path.stat().st_size for path in map(Path, file) if path.is_file()))
        reading = options.FILE.take(flags) | options.given({"labels": labels})
        path_of_state = Path(state) if state else None
        run = RunState(
            options.DETECTOR.take(flags), fields, reading, path_of_state, config.keys(), max_streams
        )
        if state and not Path(state).exists():
            logger.info("%s does not exist yet, so this run starts a new state", state)
        if history:
            run.start_from(read_history(history, run.layout, Overrides(**run.reading)))
        if labels and run.layout.interval:
            raise click.UsageError(
                "--labels marks rows, and --interval makes new ones: use --known"
            )
        kept = () if "ignore" in fields else run.layout.ignore
        given = Overrides(
            **run.reading, optional=(*kept, *[run.reading.get("labels", "")] * (not labels))
        )
        listed = read_known(known, run.layout.key_field) if known else None
        backtester = Backtester(run.host, listed, known) if labels or known else None
        outputs = stack.enter_context(
            closing(Outputs(", ".join(Path(f).name for f in file), backtester, **wanted))
        )
        outbox = Outbox(**alerts)
        outbox.start()
        stack.callback(outbox.close)
        faults, interruption = Faults(strict), _Interruption()
        feed = stack.enter_context(
            closing(Feed(file, lambda: run.layout, given, faults, lambda: not run.streams))
        )
        skips_seen = bool(state) or len(feed.members) > 1
        scorer = FileScorer(run, faults, normal_until, skips_seen, "report" in wanted)
        scorer.bulk.crew = crew
        gc.freeze()  # or the collector keeps going through Numba's objects
        stack.callback(gc.unfreeze)
        try:
            inputs = stack.enter_context(closing(feed.inputs(may_be_empty=skips_seen)))
            for each in takewhile(lambda _: not interruption.signal, inputs):
                with naming(each.name), closing(Watch(outbox)) as watch:
                    scorer.check(each.described)
                    blocks = interruption.between(each.blocks)
                    with progress(each.size, outputs.is_on_terminal) as bar, interruption.caught():
                        for scored in scorer.score(each.described, blocks):
                            outputs.add(scored)
                            outbox.tell(scored.verdicts.incidents, scorer.layout.day_first)
                            for part in scored.parts if each.is_live else ():
                                watch.hear(part.stream.key)
                            bar.update(
                                each.position() - bar.n if each.size else len(scored.verdicts)
                            )
            if faults.count and not scorer.has_rows:
                raise ValueError(f"{feed.members[0].name}: {faults.no_rows}")
            if feed.arrangement in ("join", "streams"):  # a later run may have just one file
                run.reading["files"] = feed.arrangement
            for scored in scorer.finish():
                outputs.add(scored)
                outbox.tell(scored.verdicts.incidents, scorer.layout.day_first)
            last = scorer.bulk.last_incidents(goes_on=bool(state))
            outbox.tell(last, scorer.layout.day_first)
            lines = outputs.finish(run.host, last, goes_on=bool(state))
            outbox.save()
        except BaseException:
            if state:
                logger.warning("the run ended early, so nothing was saved to %s", state)
            raise
        if state:
            run.save()
        counts = {
            "row(s) skipped, as already seen": run.seen.skipped,
            "broken row(s) skipped": faults.count,
            "late reading(s) dropped": sum(stream.late for stream in run.streams.values()),
        }
        for line in lines + [f"{count} {what}" for what, count in counts.items() if count]:
            say(line)
        if interruption.signal:
            sys.exit(128 + interruption.signal)
        if fail_on and outputs.summary.severities & {fail_on, "major"}:
            sys.exit(3)


class _Interruption:
    """Lets Ctrl-C or SIGTERM end the input between blocks, so that output and state agree."""

    def __init__(self) -> None:
        self.signal = 0
        self._waiting = False

    @contextmanager
    def caught(self) -> Iterator[None]:
        before = {n: signal.signal(n, self._handle) for n in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def _handle(self, number: int, frame: Any) -> None:
        again, self.signal = self.signal, number
        if self._waiting or again:
            raise KeyboardInterrupt

    def between(self, blocks: Iterator[Any]) -> Iterator[Any]:
        while not self.signal:
            try:
                self._waiting = True
                block = next(blocks, None)
                self._waiting = False
            except KeyboardInterrupt:
                block = None
            if block is None:
                break
            yield block
        self._waiting = False
