"""Send a batch's output and move the group's offsets, under either guarantee."""

from collections.abc import Callable, Mapping
from concurrent.futures import wait
from time import monotonic

from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition, errors

from streamdpc_connectors.kafka.failures import naming
from streamdpc_connectors.kafka.lease import Lease
from streamdpc_connectors.kafka.output import Call, Sender

Write = Callable[[Sender], None]


_SLOW_SECONDS = 2.0  # for a transaction


class Delivery:
    """A batch travels while others are scored. Only a transaction keeps its partition waiting."""

    def open(self, place: TopicPartition) -> None:
        pass

    def release(self, place: TopicPartition) -> None:
        pass

    def begin_turn(self) -> None:
        pass

    def is_free(self, place: TopicPartition) -> bool:
        """Say whether `confirm` would return or raise without waiting."""
        return True

    def confirm(self, place: TopicPartition) -> None:
        """Wait for the partition's transaction, and raise if it has failed."""

    def linger(self) -> None:
        """Give the transactions a moment to end. Any thread may call this."""

    def obstacle(self) -> str | None:
        return None


class AtLeastOnce(Delivery):
    """One producer serves every partition, and offsets follow once the output has arrived."""

    def __init__(self, consumer: KafkaConsumer, make_sender: Callable[..., Sender]) -> None:
        self._consumer, self._sender = consumer, make_sender()
        self._must_flush = False

    def begin_turn(self) -> None:
        self._must_flush = True

    def deliver(self, place: TopicPartition, lease: Lease, write: Write) -> None:
        if self._must_flush:  # the last turn's batches travelled while this one was scored
            self._sender.flush()
            self._must_flush = False
        write(self._sender)

    def commit(self, leases: Mapping[TopicPartition, Lease]) -> bool:
        """Say whether all that has been scored is now committed."""
        self._sender.flush()
        behind = {p: it for p, it in leases.items() if it.partition.offset > it.committed}
        offsets = {p: OffsetAndMetadata(it.partition.offset) for p, it in behind.items()}
        try:
            if behind:
                with naming("committing the group's offsets"):
                    self._consumer.commit(offsets, timeout_ms=5000)
        except (
            errors.CommitFailedError,
            errors.RebalanceInProgressError,
            errors.KafkaTimeoutError,
        ):
            return False  # whoever has the partition next repeats these outputs
        for lease in behind.values():
            lease.committed = lease.partition.offset
        return True

    def close(self) -> None:
        self._sender.close()


class ExactlyOnce(Delivery):
    """Each batch is a transaction that holds its output and its offset."""

    def __init__(self, consumer: KafkaConsumer, make_sender: Callable[..., Sender]) -> None:
        self._consumer, self._make_sender = consumer, make_sender
        self._senders: dict[TopicPartition, Sender] = {}
        self._under_way: dict[TopicPartition, tuple[Call, Lease, int]] = {}

    def open(self, place: TopicPartition) -> None:
        """Fence the partition's last owner and settle its transaction, so the offset is final."""
        name = f"streamdpc-{self._consumer.config['group_id']}-{place.topic}-{place.partition}"
        sender = self._senders[place] = self._make_sender(transactional_id=name)
        sender.wait_for(sender.producer.init_transactions, f"the transactional id {name!r}")

    def release(self, place: TopicPartition) -> None:
        self._under_way.pop(place, None)
        if sender := self._senders.pop(place, None):
            sender.close()

    def deliver(self, place: TopicPartition, lease: Lease, write: Write) -> None:
        sender, offset = self._senders[place], lease.partition.offset
        if offset > lease.committed:
            sender.producer.begin_transaction()
            write(sender)
            offsets, group = {place: OffsetAndMetadata(offset)}, self._consumer.group_metadata()
            self._under_way[place] = sender.commit(offsets, group), lease, offset

    def is_free(self, place: TopicPartition) -> bool:
        return place not in self._under_way or self._under_way[place][0].is_over()

    def confirm(self, place: TopicPartition) -> None:
        if place in self._under_way:
            call, lease, offset = self._under_way.pop(place)
            call.wait()
            lease.committed = offset

    def linger(self) -> None:
        wait([call.outcome for call, *_ in list(self._under_way.values())], _SLOW_SECONDS)

    def obstacle(self) -> str | None:
        slow = (c for c, *_ in self._under_way.values() if monotonic() > c.began + _SLOW_SECONDS)
        return next((call.waiting for call in slow if not call.outcome.done()), None)

    def commit(self, leases: Mapping[TopicPartition, Lease]) -> bool:
        return True

    def close(self) -> None:
        for place in list(self._senders):
            self.release(place)
