"""The consumer, and its place in the group."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Any, Literal

from kafka import ConsumerRebalanceListener, TopicPartition, errors
from kafka.structs import MemberState

from streamdpc_connectors.kafka import workarounds
from streamdpc_connectors.kafka.clients import Clients
from streamdpc_connectors.kafka.failures import naming
from streamdpc_connectors.kafka.job import Job, logger
from streamdpc_connectors.kafka.restoring import Offsets

Change = tuple[Literal["assigned", "revoked", "lost"], set[TopicPartition]]

_PROBE_SECONDS = 5


class Membership(ConsumerRebalanceListener):
    """The listener's methods run on the client's I/O thread, so they only take notes."""

    def __init__(self, job: Job, clients: Clients) -> None:
        self._job = job
        self.changes: deque[Change] = deque()
        # A missing offset must be an error, never a silent jump.
        self.consumer = clients.consumer(group_id=job.group_id, auto_offset_reset="none")
        workarounds.finish_rejoins(self.consumer)
        self.before_revoking: Callable[[], None] = lambda: None  # it must be brief
        self._probed_at = monotonic()
        self._behind: dict[TopicPartition, int] = {}  # the positions at the last probe
        self._stall: str | None = None
        self._is_swamped = False  # a poll since the last probe was full

    def join(self) -> None:
        self.consumer.subscribe([self._job.input_topic], listener=self)
        logger.info("joining the group %r, to wait for partitions", self._job.group_id)

    def close(self) -> None:
        self.consumer.close(autocommit=False, timeout_ms=5000)

    def on_partitions_revoked(self, revoked: Any) -> None:
        self.changes.append(("revoked", set(revoked)))
        self.before_revoking()

    def on_partitions_lost(self, lost: Any) -> None:
        self.changes.append(("lost", set(lost)))

    def on_partitions_assigned(self, assigned: Any) -> None:
        self.changes.append(("assigned", set(assigned)))
        for place in assigned:  # fetch nothing until its state is back
            self.consumer.pause(place)
            self.consumer.seek(place, 0)

    def poll(self, timeout_ms: int) -> dict[TopicPartition, list[Any]]:
        doing = f"reading the topic {self._job.input_topic!r}"
        with naming(doing), workarounds.decoding_assignments():
            batches = self.consumer.poll(timeout_ms=timeout_ms)
        n_messages = sum(map(len, batches.values()))
        self._is_swamped |= n_messages >= self.consumer.config["max_poll_records"]
        return batches

    def offsets(self, place: TopicPartition) -> Offsets:
        consumer = self.consumer
        with naming(f"reading the offsets of {place.topic!r}"):
            committed = consumer.committed(place, timeout_ms=30_000)
            first, end = consumer.beginning_offsets([place]), consumer.end_offsets([place])
        return Offsets(first[place], end[place], committed)

    def is_settled(self, place: TopicPartition) -> bool:
        return not any(place in places for _, places in list(self.changes))

    def read_from(self, place: TopicPartition, offset: int) -> None:
        with suppress(errors.IllegalStateError, KeyError, ValueError):  # already revoked again
            if self.is_settled(place):
                self.consumer.seek(place, offset)
                self.consumer.resume(place)

    def hold(self, place: TopicPartition, is_held: bool) -> None:
        with suppress(errors.IllegalStateError, KeyError):
            if self.is_settled(place):
                (self.consumer.pause if is_held else self.consumer.resume)(place)

    def position(self, place: TopicPartition) -> tuple[int, int]:
        """Return the next offset to be fetched and the last end seen, or 0 where unknown."""
        with suppress(errors.IllegalStateError, KeyError):  # it is being revoked
            position = self.consumer.position(place, timeout_ms=0)
            if self.is_settled(place):
                return position or 0, self.consumer.highwater(place) or 0
        return 0, 0

    def obstacle(self, caught_up: dict[TopicPartition, int], is_busy: bool) -> str | None:
        """Say why no input can come, if none can. ``caught_up`` has the offsets awaited."""
        if (
            self.consumer.group_metadata().state != MemberState.STABLE
            or workarounds.has_session_expired(self.consumer)
        ):
            return f"the worker is not in the group {self._job.group_id!r}"
        if monotonic() - self._probed_at > _PROBE_SECONDS:
            self._stall = self._probe(caught_up) if caught_up or not is_busy else None
            self._probed_at, self._is_swamped = monotonic(), False
        return self._stall

    def _probe(self, offsets: dict[TopicPartition, int]) -> str | None:
        """An empty poll looks the same whether the input is quiet or out of reach, so ask."""
        topic = self._job.input_topic
        try:
            ends = self.consumer.end_offsets(list(offsets) or [TopicPartition(topic, 0)], 3000)
        except errors.KafkaError as error:
            if not (error.retriable or isinstance(error, errors.KafkaTimeoutError)):
                raise
            return f"the topic {topic!r} gives no answer"
        before, self._behind = self._behind, {p: o for p, o in offsets.items() if o < ends[p]}
        if self._is_swamped:  # a partition may only be waiting its turn
            return None
        for place, _ in before.items() & self._behind.items():
            return f"partition {place.partition} of {topic!r} has messages that do not come"
        return None
