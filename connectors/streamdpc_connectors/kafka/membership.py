"""One spell in the consumer group: take partitions over, score them, commit and checkpoint.

For each partition, checkpoint <= committed offset <= messages whose output has arrived. A
restore loads the checkpoint, replays in silence up to the committed offset, and writes from there.
"""

import logging
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

from kafka import ConsumerRebalanceListener, OffsetAndMetadata, TopicPartition, errors

from streamdpc_connectors.kafka.batch import Batch
from streamdpc_connectors.kafka.checkpoints import Checkpoints
from streamdpc_connectors.kafka.clients import Clients
from streamdpc_connectors.kafka.job import Job
from streamdpc_connectors.kafka.metrics import Metrics
from streamdpc_connectors.kafka.output import Sender
from streamdpc_connectors.kafka.partition import Partition
from streamdpc_connectors.kafka.restoring import Restorer

logger = logging.getLogger("streamdpc")

_COMMIT_SECONDS = 1.0


@dataclass
class _Owned:
    partition: Partition
    sender: Sender
    committed: int
    checkpointed: int
    checkpointed_at: float


class _Listener(ConsumerRebalanceListener):
    """Runs on the client's I/O thread, where nothing may block. So it only takes notes."""

    def __init__(self, consumer: Any) -> None:
        self.consumer = consumer
        self.events: deque[tuple[str, set[TopicPartition]]] = deque()

    def on_partitions_revoked(self, revoked: Any) -> None:
        self.events.append(("revoked", set(revoked)))

    def on_partitions_lost(self, lost: Any) -> None:
        self.events.append(("lost", set(lost)))

    def on_partitions_assigned(self, assigned: Any) -> None:
        self.events.append(("assigned", set(assigned)))
        for place in assigned:  # fetch nothing until its state is back
            self.consumer.pause(place)
            self.consumer.seek(place, 0)


class Membership:
    def __init__(
        self, job: Job, clients: Clients, metrics: Metrics, give_up: Callable[[], bool]
    ) -> None:
        self.job, self.clients, self.metrics, self.give_up = job, clients, metrics, give_up
        self.owned: dict[TopicPartition, _Owned] = {}
        self.waiting: set[TopicPartition] = set()  # assigned, and not yet restored
        self.parked: dict[TopicPartition, _Owned] = {}  # revoked, and may come straight back
        self.settled_at = time.monotonic()
        self._resources = ExitStack()

    def join(self, n_outputs: int, n_states: int) -> None:
        job = self.job
        self.n_outputs = n_outputs
        # A missing offset must be an error, never a silent jump.
        self.consumer = self.clients.consumer(group_id=job.group_id, auto_offset_reset="none")
        self._resources.callback(self.consumer.close, autocommit=False, timeout_ms=5000)
        self.checkpoints = Checkpoints(
            self.clients, job.state_topic, n_states, job.input_topic, self.give_up
        )
        self._resources.callback(self.checkpoints.close)
        self.restorer = Restorer(job, self.consumer, self.checkpoints)
        if not job.exactly_once:
            self.shared_sender = Sender(self.clients.producer(), self.give_up)
            self._resources.callback(self.shared_sender.close)
        self.listener = _Listener(self.consumer)
        self.consumer.subscribe([job.input_topic], listener=self.listener)
        logger.info("joining the group %r, to wait for partitions", job.group_id)

    def close(self) -> None:
        for place in list(self.owned):
            self._release(place)
        with suppress(errors.KafkaError):
            self._resources.close()

    def step(self) -> None:
        """Handle one batch. It is scored while the last one's output travels, and sent after."""
        try:
            batches = self.consumer.poll(timeout_ms=0 if self.waiting else 200)
        except errors.OffsetOutOfRangeError as error:
            raise errors.KafkaError(f"the input has moved from under us: {error}") from None
        self._follow_rebalances()
        for place, messages in batches.items():
            if owned := self.owned.get(place):  # else it will be fetched again after a seek
                self._score(place, owned, messages)
        if self.waiting:  # one at a time, so that the group hears from us in between
            self._take_over(self.waiting.pop())
        if time.monotonic() - self.settled_at >= min(_COMMIT_SECONDS, self.job.checkpoint_interval):
            self.settle()

    def settle(self, checkpoint: bool = False) -> None:
        """Commit offsets, then write the checkpoints that are due."""
        if not self.job.exactly_once:
            self.shared_sender.flush()
        self._follow_rebalances()
        now = self.settled_at = time.monotonic()
        for place, owned in self.owned.items():
            partition = owned.partition
            with suppress(errors.IllegalStateError, KeyError):  # it is being revoked
                # Transaction markers take up offsets but are never delivered.
                position = self.consumer.position(place, timeout_ms=0)
                if position and not self.listener.events:
                    partition.offset = max(partition.offset, position)
                end = self.consumer.highwater(place) or 0
                self.metrics.lag.labels(place.partition).set(max(end - partition.offset, 0))
            self.metrics.streams.labels(place.partition).set(len(partition.streams))
        if not self.job.exactly_once and not self._commit():
            return
        for owned in self.owned.values():
            due = checkpoint or now - owned.checkpointed_at >= self.job.checkpoint_interval
            if due and owned.partition.offset > owned.checkpointed:
                self._checkpoint(owned)

    def _commit(self) -> bool:
        behind = {p: o for p, o in self.owned.items() if o.partition.offset > o.committed}
        try:
            if behind:
                offsets = {p: OffsetAndMetadata(o.partition.offset) for p, o in behind.items()}
                self.consumer.commit(offsets, timeout_ms=5000)
        except (
            errors.CommitFailedError,
            errors.RebalanceInProgressError,
            errors.KafkaTimeoutError,
        ):
            return False  # whoever has the partition next repeats these outputs
        for owned in behind.values():
            owned.committed = owned.partition.offset
        return True

    def _checkpoint(self, owned: _Owned) -> None:
        partition = owned.partition
        self.checkpoints.write(partition.number, partition.offset, partition.to_bytes())
        owned.checkpointed, owned.checkpointed_at = partition.offset, time.monotonic()

    def _follow_rebalances(self) -> None:
        while self.listener.events:
            event, places = self.listener.events.popleft()
            self.waiting -= places
            for place in places & self.owned.keys():
                self.parked[place] = self._release(place)
            if event == "assigned":
                self.waiting |= places
            if event != "revoked":
                self.parked = {p: o for p, o in self.parked.items() if p in self.waiting}

    def _release(self, place: TopicPartition) -> _Owned:
        owned = self.owned.pop(place)
        if self.job.exactly_once:
            owned.sender.close()
        for gauge in (self.metrics.lag, self.metrics.streams):
            with suppress(KeyError):
                gauge.remove(place.partition)
        return owned

    def _take_over(self, place: TopicPartition) -> None:
        with ExitStack() as undo:
            if self.job.exactly_once:
                # One id for each partition: starting it fences the last owner and settles its open
                # transaction, so the offset that we read next is final.
                name = f"streamdpc-{self.job.group_id}-{place.topic}-{place.partition}"
                sender = Sender(self.clients.producer(transactional_id=name), self.give_up)
                undo.callback(sender.close)
                sender.wait_for(sender.producer.init_transactions)
            else:
                sender = self.shared_sender
            committed = self.consumer.committed(place, timeout_ms=30_000)
            parked = self.parked.pop(place, None)
            if parked:
                partition, checkpointed = parked.partition, parked.checkpointed
            else:
                partition = self.restorer.restore(place, committed)
                checkpointed = partition.offset
            undo.pop_all()
        committed = max(committed or 0, partition.offset)
        since = parked.checkpointed_at if parked else time.monotonic()
        self.owned[place] = _Owned(partition, sender, committed, checkpointed, since)
        with suppress(errors.IllegalStateError, KeyError, ValueError):  # already revoked again
            if not self.listener.events:
                self.consumer.seek(place, partition.offset)
                self.consumer.resume(place)
        logger.info(
            "partition %d: %d streams at offset %d, writing from offset %d",
            *(place.partition, len(partition.streams), partition.offset, committed),
        )

    def _score(self, place: TopicPartition, owned: _Owned, messages: list[Any]) -> None:
        partition, sender = owned.partition, owned.sender
        batch = Batch.score(messages, partition, owned.committed)
        sender.flush()  # so a slow output slows the input
        transaction = self.job.exactly_once and partition.offset > owned.committed
        if transaction:
            sender.producer.begin_transaction()
        batch.send(sender, self.job, self.n_outputs)
        if transaction:
            offsets = {place: OffsetAndMetadata(partition.offset)}
            sender.commit(offsets, self.consumer.group_metadata())
            owned.committed = partition.offset
        self._report(batch, partition)

    def _report(self, batch: Batch, partition: Partition) -> None:
        self.metrics.rows.inc(len(batch.scored))
        self.metrics.alarms.inc(len(batch.alarms()))
        self.metrics.dead_letters.inc(len(batch.dead))
        self.metrics.refit_seconds.inc(partition.refit_seconds)
        self.metrics.late_readings.inc(partition.late_readings)
        for key in partition.newcomers:
            for other in (o.partition for o in self.owned.values()):
                if other is not partition and key in other.streams:
                    logger.warning(
                        "stream %.80r is in partitions %d and %d, and each part gets its own "
                        "detector: send a stream to one partition",
                        *(key, other.number, partition.number),
                    )
        partition.newcomers, partition.refit_seconds, partition.late_readings = [], 0.0, 0
