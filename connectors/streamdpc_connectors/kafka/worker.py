"""The Kafka worker: its settings, and its life from start to stop."""

import logging
import re
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from datetime import timedelta
from typing import Any, Literal

from kafka import errors

from streamdpc import DPCDetector
from streamdpc.hosting import whole
from streamdpc_connectors.kafka.checkpoints import TOPIC_CONFIGS
from streamdpc_connectors.kafka.clients import Clients, describe
from streamdpc_connectors.kafka.job import Job
from streamdpc_connectors.kafka.membership import Membership
from streamdpc_connectors.kafka.metrics import Metrics
from streamdpc_connectors.kafka.partition import Recipe
from streamdpc_connectors.streams.errors import WorkerError
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.times import parse_duration

logger = logging.getLogger("streamdpc")

# How long a worker that was told to stop waits for a broker that does not answer.
_STOP_SECONDS = 10
# Trying again cannot cure these.
_FATAL = (
    errors.AuthorizationError,
    errors.SaslAuthenticationFailedError,
    errors.FencedInstanceIdError,
    errors.KafkaConfigurationError,
    errors.MessageSizeTooLargeError,
    errors.InconsistentGroupProtocolError,
    errors.InvalidGroupIdError,
    errors.InvalidRecordError,
    errors.InvalidRequiredAcksError,
    errors.InvalidSessionTimeoutError,
    errors.InvalidTopicError,
    errors.RecordListTooLargeError,
    errors.UnsupportedCodecError,
    errors.UnsupportedVersionError,
    errors.IncompatibleBrokerVersion,
)


class Worker:
    """Score the JSON rows of one topic into another, with a detector for each stream.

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
    max_streams, idle_timeout
        A partition evicts its least recently seen stream past this count, and any that has been
        idle this long by the messages' timestamps.
    client_options
        Passed on to kafka-python's clients.
    metrics_port, metrics_host
        Where to serve Prometheus metrics.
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
        max_streams: int = 1000,
        idle_timeout: str | float | timedelta = "7d",
        client_options: Mapping[str, Any] | None = None,
        metrics_port: int | None = None,
        metrics_host: str = "127.0.0.1",
    ) -> None:
        if emit not in ("all", "anomalies"):
            raise ValueError(f"emit must be 'all' or 'anomalies', not {emit!r}")
        if not group_id:
            raise ValueError("group_id must not be empty")
        state_topic = state_topic or re.sub(
            r"[^\w.-]", "_", f"{group_id}-{input_topic}-state", flags=re.ASCII
        )
        dead_letter_topic = dead_letter_topic or f"{output_topic}-dead-letters"
        if len({input_topic, output_topic, state_topic, dead_letter_topic}) < 4:
            raise ValueError("the input, output, state and dead-letter topics must all differ")
        self._clients = Clients(bootstrap_servers, client_options)
        self._job = Job(
            input_topic=input_topic,
            output_topic=output_topic,
            state_topic=state_topic,
            dead_letter_topic=dead_letter_topic,
            group_id=group_id,
            recipe=Recipe(
                (detector or DPCDetector()).clone(),
                layout or Layout(),
                whole("max_streams", max_streams, 1),
                parse_duration("idle_timeout", idle_timeout),
            ),
            alarms_only=emit == "anomalies",
            exactly_once=exactly_once,
            checkpoint_interval=parse_duration("checkpoint_interval", checkpoint_interval),
            reset_before=time.time() if reset_state else None,
            from_latest=self._clients.options.get("auto_offset_reset") == "latest",
        )
        self._metrics_address = metrics_host, metrics_port
        self._stopped_at: float | None = None

    def run(self) -> None:
        """Score until `stop` is called, riding out broker failures. Raises `WorkerError`."""
        n_outputs, n_states = self._prepare_topics()
        host, port = self._metrics_address
        with closing(Metrics()) as metrics:
            if port is not None:
                metrics.serve(host, port)
            while self._stopped_at is None:
                membership = Membership(self._job, self._clients, metrics, self._give_up)
                try:
                    with closing(membership):
                        membership.join(n_outputs, n_states)
                        while self._stopped_at is None:
                            membership.step()
                        membership.settle(checkpoint=True)
                except errors.KafkaError as error:
                    # A producer that has failed raises a plain error, with the cause inside.
                    if any(isinstance(cause, _FATAL) for cause in (error, *error.args)):
                        raise WorkerError(describe(error)) from None
                    # Rows in memory may be ahead of what was written, so none of it is kept.
                    logger.warning("%s; going back to the last checkpoints", describe(error))
                    time.sleep(1)

    def stop(self) -> None:
        """Make `run` commit, checkpoint and return. Safe from a thread or a signal handler."""
        self._stopped_at = self._stopped_at or time.monotonic()

    def _give_up(self) -> bool:
        return self._stopped_at is not None and time.monotonic() > self._stopped_at + _STOP_SECONDS

    def _prepare_topics(self) -> tuple[int, int]:
        """Return how many partitions the output and state topics have."""
        job = self._job
        with self._clients.topics() as topics:
            n_inputs = topics.partitions(job.input_topic)
            n_outputs = topics.partitions(job.output_topic)
            n_states = topics.ensure(job.state_topic, n_inputs, TOPIC_CONFIGS)
            topics.ensure(job.dead_letter_topic, 1)
            if (policy := topics.cleanup_policy(job.state_topic)) not in (None, "compact"):
                logger.warning(
                    "%r has cleanup.policy=%s, so retention can delete state: set it to compact",
                    job.state_topic,
                    policy,
                )
            if "compact" in (topics.cleanup_policy(job.input_topic) or ""):
                logger.warning(
                    "%r is compacted, so a replay after a crash may see fewer rows and score them "
                    "differently",
                    job.input_topic,
                )
        return n_outputs, n_states
