"""The Kafka worker: its settings, and its life from start to stop."""

import re
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import closing
from datetime import timedelta
from typing import Any, Literal

from kafka import errors

from streamdpc import DPCDetector
from streamdpc.hosting import whole
from streamdpc_connectors.alerts.outbox import Outbox
from streamdpc_connectors.kafka.clients import Clients
from streamdpc_connectors.kafka.failures import (
    describe,
    is_about_a_timestamp,
    is_about_the_instance_id,
    is_fatal,
)
from streamdpc_connectors.kafka.job import Job, logger
from streamdpc_connectors.kafka.output import Sender
from streamdpc_connectors.kafka.schemas import Decoder
from streamdpc_connectors.kafka.spell import Spell, Surroundings
from streamdpc_connectors.kafka.topics import topics_of
from streamdpc_connectors.kafka.watchdog import watch
from streamdpc_connectors.live.monitor import Monitor
from streamdpc_connectors.live.planning import plan_for
from streamdpc_connectors.streams.errors import WorkerError
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.plan import Keys
from streamdpc_connectors.streams.times import parse_duration

_LONGEST_PAUSE = 30.0  # seconds between spells
_RIVAL_SECONDS = 120


class Worker:
    """Score the rows of one topic into another, with a detector for each stream.

    Each argument has a flag of the same name, and docs/kafka.md has the guarantees.

    Parameters
    ----------
    detector
        Each stream gets a clone of it.
    layout
        How messages become rows.
    emit
        "all", or "anomalies" to write only the alarms.
    exactly_once
        Write in transactions, so that a ``read_committed`` reader sees each record once.
    state_topic, dead_letter_topic
        Created if absent. By default ``<group_id>-<input_topic>-state`` and
        ``<output_topic>-dead-letters``.
    checkpoint_interval
        How often state is saved, and so about how much input a restore replays.
    reset_state
        Discard the state from before this worker started, and go on from the group's offsets.
    max_streams
        The most streams of a partition. By default, as many as fit in 2 GiB.
    idle_timeout
        A stream is forgotten once it has been idle this long, by the other streams' timestamps.
    client_options
        Passed on to kafka-python's clients.
    metrics_port, metrics_host
        Where to serve Prometheus metrics, ``/healthz`` and ``/readyz``.
    incident_topic
        Gets an event when an incident opens, turns major and closes. Created if absent.
    skip_lost_input
        If retention has removed input that the state has not seen, carry on without it.
    reset_partition
        Like ``reset_state``, for the partitions with these numbers alone.
    schema_registry_url
        Read Avro, Protobuf and JSON Schema messages too. It needs the extra ``schemas``.
    notify, webhook, alertmanager
        URLs that are told when an incident turns major and when it closes.
    notify_within
        An incident that ended longer ago than this calls nobody.
    outbox
        A file that keeps their unsent messages through a restart.
    history
        A file of rows that are known to be good. A stream with no saved state starts from them.
    keys
        Detector arguments for the keys that match a pattern: ``{"pump-*": {"warmup": 600}}``.
    cleaned
        Add to each record its row as a `DPCCleaner` would hand it on.
    """

    def __init__(
        self,
        bootstrap_servers: str | Sequence[str],
        input_topic: str,
        output_topic: str,
        group_id: str,
        *,
        detector: DPCDetector | None = None,
        layout: Layout | None = None,
        emit: Literal["all", "anomalies"] = "all",
        exactly_once: bool = False,
        state_topic: str | None = None,
        dead_letter_topic: str | None = None,
        checkpoint_interval: str | float | timedelta = "60s",
        reset_state: bool = False,
        max_streams: int | None = None,
        idle_timeout: str | float | timedelta = "7d",
        client_options: Mapping[str, Any] | None = None,
        metrics_port: int | None = None,
        metrics_host: str = "127.0.0.1",
        incident_topic: str | None = None,
        skip_lost_input: bool = False,
        reset_partition: int | Iterable[int] = (),
        schema_registry_url: str | None = None,
        notify: str | Sequence[str] = (),
        webhook: str | Sequence[str] = (),
        alertmanager: str | Sequence[str] = (),
        notify_within: str | float | timedelta = "2d",
        outbox: str | None = None,
        history: str | None = None,
        keys: Keys | None = None,
        cleaned: bool = False,
    ) -> None:
        if emit not in ("all", "anomalies"):
            raise ValueError(f"emit must be 'all' or 'anomalies', not {emit!r}")
        if not group_id:
            raise ValueError("group_id must not be empty")
        state_topic = state_topic or re.sub(
            r"[^\w.-]", "_", f"{group_id}-{input_topic}-state", flags=re.ASCII
        )
        resets = reset_partition if isinstance(reset_partition, Iterable) else [reset_partition]
        self._clients = Clients(bootstrap_servers, client_options)
        self._job = Job(
            input_topic=input_topic,
            output_topic=output_topic,
            state_topic=state_topic,
            dead_letter_topic=dead_letter_topic or f"{output_topic}-dead-letters",
            incident_topic=incident_topic,
            group_id=group_id,
            plan=plan_for(detector, layout, keys, history, max_streams, idle_timeout, cleaned),
            decoder=Decoder(schema_registry_url, self._clients.registry_options, input_topic),
            alarms_only=emit == "anomalies",
            exactly_once=exactly_once,
            checkpoint_interval=parse_duration("checkpoint_interval", checkpoint_interval),
            from_latest=self._clients.options.get("auto_offset_reset") == "latest",
            skip_lost_input=skip_lost_input,
            reset_state=reset_state,
            reset_partitions=frozenset(whole("reset_partition", number, 0) for number in resets),
            started=time.time(),
        )
        topics = self._job.topics
        if len(set(topics.values())) < len(topics):
            *others, last = topics
            raise ValueError(f"the {', '.join(others)} and {last} topics must all differ")
        alerts = Outbox(notify, webhook, alertmanager, notify_within, outbox)
        self._monitor = Monitor("Kafka", alerts, metrics_host, metrics_port)

    def run(self) -> None:
        """Score until `stop` is called, riding out broker failures. Raises `WorkerError`."""
        with topics_of(self._clients) as topics:
            topics.prepare(self._job)
            topics.warn_of_risks(self._job)
        with self._monitor:
            around = Surroundings(self._job, self._clients, self._monitor)
            outcome: Future[None] = Future()
            # The loop has a thread of its own, so that this one can tell if it hangs.
            threading.Thread(target=_loop, args=(around, outcome), daemon=True).start()
            try:
                watch(around, outcome)
            finally:
                if not outcome.done():
                    self.stop()

    def stop(self) -> None:
        """Make `run` commit, checkpoint and return. Safe from a thread or a signal handler."""
        self._monitor.stop()


def _loop(around: Surroundings, outcome: Future[None]) -> None:
    health, notices = around.monitor.health, around.monitor.notices
    try:
        around.monitor.prepare(around.job.plan)  # not later, while the group waits
        pause = 0.0
        while health.stopped_at is None:
            began = time.monotonic()
            if trouble := _spell(around):
                notices.warn(trouble[:30], f"{trouble}; going back to the last checkpoints")
                # Each spell rebalances the group, so those that fail at once come ever less often.
                is_brief = time.monotonic() - began < _LONGEST_PAUSE / 3
                pause = min(max(2 * pause * is_brief, 1), _LONGEST_PAUSE)
                around.monitor.wait(pause, trouble)
        outcome.set_result(None)
    except BaseException as error:
        outcome.set_exception(error)


def _spell(around: Surroundings) -> str | None:
    """Work until stopped, or return the trouble that ended the spell.

    Rows in memory may then be ahead of what was written, so none of it is kept.
    """
    clients, health = around.clients, around.monitor.health
    try:
        with topics_of(clients) as topics:
            limits = topics.prepare(around.job)
            around.stamps.retention_ms = topics.retentions(around.job)
    except WorkerError as error:
        return str(error)
    batch_size = min([clients.options["batch_size"], *(limit // 2 for limit in limits.values())])

    def make_sender(**fixed: Any) -> Sender:
        return Sender(clients.producer(batch_size=batch_size, **fixed), health.give_up, limits)

    try:
        with closing(Spell(around)) as spell:
            spell.join(make_sender)
            while health.stopped_at is None:
                spell.turn()
            spell.finish()
    except errors.KafkaError as error:
        if is_about_a_timestamp(error) and not around.stamps.are_refused:
            around.stamps.are_refused = True
            logger.warning("a timestamp was refused, so outputs now have the time of writing")
        elif is_about_the_instance_id(error):
            # Once, that may be its own request to join, which a frozen broker has taken late.
            before, around.fenced_at = around.fenced_at, time.monotonic()
            if around.fenced_at - before < _RIVAL_SECONDS:
                raise WorkerError("another worker has the same group_instance_id") from None
        elif is_fatal(error):
            raise WorkerError(describe(error)) from None
        return describe(error)
    return None
