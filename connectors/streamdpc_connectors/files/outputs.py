"""All that a run over files writes: records, incidents, a picture, a report and a summary."""

import gzip
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import click

from streamdpc import Incident
from streamdpc.hosting import seasons_of
from streamdpc_connectors.files import writers
from streamdpc_connectors.files.known import Backtester
from streamdpc_connectors.files.overview import Overview
from streamdpc_connectors.files.summary import Summary
from streamdpc_connectors.streams.bulk import Scored
from streamdpc_connectors.streams.host import Host


class _Table:
    """A CSV or JSON Lines file, gzipped or not, as its name says."""

    def __init__(self, flag: str, path: str, header: str, form: str | None = None) -> None:
        self.path, self.header = path, header
        bare = path.lower().removesuffix(".gz")
        if bare.endswith((".parquet", ".xlsx", ".xls", ".zip", ".bz2", ".xz", ".zst")):
            raise ValueError(f"{flag} {path}: only CSV and JSON Lines, gzipped or not")
        self.as_json = form == "jsonl" if form else bare.endswith((".jsonl", ".ndjson"))
        self.file: Any = None

    def open(self, stack: ExitStack, appends: bool) -> None:
        if self.file is None:
            appends = appends and os.path.isfile(self.path) and os.path.getsize(self.path) > 0
            self.file = stack.enter_context(click.open_file(self.path, "ab" if appends else "wb"))
            if self.path.lower().endswith(".gz"):
                self.file = stack.enter_context(
                    gzip.GzipFile(fileobj=self.file, mode="wb", compresslevel=1)
                )
            if not (self.as_json or appends):
                self.file.write(self.header.encode())

    def write(self, data: bytes) -> None:
        self.file.write(data)
        self.file.flush()


class Outputs:
    """No file is touched until there is a row to write, so a refused input or a day that is run
    twice costs no earlier result."""

    def __init__(
        self,
        title: str,
        backtester: Backtester | None,
        output: str = "-",
        form: str | None = None,
        plot: str | None = None,
        incidents: str | None = None,
        report: str | None = None,
        cleaned: bool = False,
    ) -> None:
        if output == incidents:
            raise ValueError("the records and the incidents need a file each")
        header, self.cleaned = (
            writers.CSV_HEADER.replace("\n", ",cleaned" * cleaned + "\n"),
            cleaned,
        )
        self.records = _Table("--output", output, header, form)
        self.incidents = (
            _Table("--incidents", incidents, writers.INCIDENT_HEADER) if incidents else None
        )
        self.backtester, self.plot, self.report_path = backtester, plot, report
        self.summary, self.overview, self.report = Summary(), Overview(), None
        if report:
            from streamdpc.report import Report

            self.report = Report(title)
        self._stack, self.appends = ExitStack(), False

    @property
    def is_on_terminal(self) -> bool:
        return self.records.path == "-" and sys.stdout.isatty()

    def _open(self, spares_files: bool = False) -> None:
        for table in filter(None, (self.records, self.incidents)):
            if not (spares_files and os.path.isfile(table.path)):
                table.open(self._stack, self.appends)

    def close(self) -> None:
        self._stack.close()

    def add(self, scored: Scored) -> None:
        self._open()
        self.records.write(
            (writers.as_json_lines if self.records.as_json else writers.as_csv)(
                scored, self.cleaned
            )
        )
        self.summary.add(scored)
        if self.plot:
            self.overview.add(scored)
        for part in scored.parts:
            if self.backtester:
                self.backtester.add(part)
            if self.report:
                self.report.add(part.stream.key, part.verdicts, part.block.values, part.seconds)
        self.add_closed(scored.verdicts.incidents)

    def add_closed(self, incidents: Sequence[Incident]) -> None:
        if incidents:
            self._open()
            self._add_incidents(incidents, "closed")

    def _add_incidents(self, incidents: Sequence[Incident], *states: str) -> None:
        self.summary.add_incidents(i for i in incidents if i.state in states)
        if self.incidents and (chosen := [i for i in incidents if i.state in states]):
            self.incidents.write(writers.incident_lines(chosen, self.incidents.as_json))

    def finish(self, host: Host, last: Sequence[Incident], goes_on: bool) -> list[str]:
        """Write what is left, and return the closing summary."""
        if goes_on and not self.summary.rows:
            self._open(spares_files=True)
            self.close()
            return ["0 rows are new, so the outputs are left as they were"]
        self._open()
        day_first = host.plan.layout.day_first
        self._add_incidents(last, "open", "closed")
        self.records.write(b"")
        self.close()
        result = self.backtester.result(day_first) if self.backtester else None
        if self.plot:
            self.overview.save(self.plot, day_first)
        if self.report and self.report_path:
            seasons = {key: seasons_of(s.detector) for key, s in host.streams.items()}
            self.report.save(self.report_path, last, seasons, result)
        summary = self.summary.lines(goes_on)
        return summary + (str(result).splitlines() if result else [])
