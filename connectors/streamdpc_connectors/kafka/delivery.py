"""Send a batch's output and move the group's offsets, under either guarantee."""

from collections.abc import Callable, Mapping

from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition, errors

from streamdpc_connectors.kafka.failures import naming
from streamdpc_connectors.kafka.lease import Lease
from streamdpc_connectors.kafka.output import Sender

Write = Callable[[Sender], None]


class AtLeastOnce:
    """One producer serves every partition, and offsets follow once the output has arrived."""

    def __init__(self, consumer: KafkaConsumer, make_sender: Callable[..., Sender]) -> None:
        self._consumer, self._sender = consumer, make_sender()

    def open(self, place: TopicPartition) -> None:
        pass

    def release(self, place: TopicPartition) -> None:
        pass

    def deliver(self, place: TopicPartition, lease: Lease, write: Write) -> None:
        self._sender.flush()  # the last batch travelled while this one was scored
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


class ExactlyOnce:
    """Each batch is a transaction that holds its output and its offset."""

    def __init__(self, consumer: KafkaConsumer, make_sender: Callable[..., Sender]) -> None:
        self._consumer, self._make_sender = consumer, make_sender
        self._senders: dict[TopicPartition, Sender] = {}

    def open(self, place: TopicPartition) -> None:
        """Fence the partition's last owner and settle its transaction, so the offset is final."""
        name = f"streamdpc-{self._consumer.config['group_id']}-{place.topic}-{place.partition}"
        sender = self._senders[place] = self._make_sender(transactional_id=name)
        sender.wait_for(sender.producer.init_transactions, f"the transactional id {name!r}")

    def release(self, place: TopicPartition) -> None:
        if sender := self._senders.pop(place, None):
            sender.close()

    def deliver(self, place: TopicPartition, lease: Lease, write: Write) -> None:
        sender, offset = self._senders[place], lease.partition.offset
        if offset > lease.committed:
            sender.producer.begin_transaction()
            write(sender)
            sender.commit({place: OffsetAndMetadata(offset)}, self._consumer.group_metadata())
            lease.committed = offset

    def commit(self, leases: Mapping[TopicPartition, Lease]) -> bool:
        return True

    def close(self) -> None:
        for place in list(self._senders):
            self.release(place)
