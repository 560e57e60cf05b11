"""Keep a step's health and gauges from a thread, since the loop is Quix's."""

import atexit
import threading
import time
from collections import Counter
from collections.abc import Mapping
from typing import Any

from quixstreams.processing.context import CheckpointNotInitialized

from streamdpc_connectors.live.monitor import Monitor
from streamdpc_connectors.quix.journal import Journal


def watch(monitor: Monitor, context: Any, cache: Mapping[Any, Journal]) -> None:
    """Quix begins a new checkpoint after each commit interval, even with no input."""

    def look() -> None:
        last = None
        while True:
            time.sleep(1)
            try:
                checkpoint = context.checkpoint
            except CheckpointNotInitialized:  # the application has not started
                continue
            if checkpoint is not last:
                monitor.health.turn()
                monitor.health.polled_at, last = time.monotonic(), checkpoint
            streams, incidents = Counter[str](), Counter[str]()
            for (_, partition, _), journal in dict(cache).items():
                streams[str(partition)] += 1
                incidents[str(partition)] += journal.host.open_incidents()
            monitor.metrics.set_counts(streams, incidents)

    monitor.health.patience = 30  # Quix commits every five seconds by default
    atexit.register(monitor.__enter__().__exit__)
    threading.Thread(target=look, daemon=True).start()
