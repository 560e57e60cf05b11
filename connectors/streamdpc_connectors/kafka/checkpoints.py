"""Keep each input partition's state in a compacted topic.

A checkpoint is the body of a `Snapshot` and then its head, in chunks whose keys are never reused:

    <input topic>/<partition>/<offset>/<random id>/<chunk>/0
    <input topic>/<partition>/<offset>/<random id>-<chunks of the body>/<chunk>/<chunks of the head>

So writing one never harms another. It counts once all its chunks are there, and the complete one
with the highest offset wins. Older ones are deleted only after that. A worker killed halfway, or
one that writes after it has lost the partition, thus always leaves a good checkpoint, and no
transaction is needed. Format 1 has a head alone, and no count after its id.
"""

import time
import uuid
from collections.abc import Generator, Iterator
from typing import NamedTuple

from kafka import KafkaConsumer, TopicPartition, errors

from streamdpc_connectors.kafka.clients import Clients
from streamdpc_connectors.kafka.job import Job
from streamdpc_connectors.kafka.output import Sender
from streamdpc_connectors.streams.saved import CHUNK_BYTES, chunks_of
from streamdpc_connectors.streams.snapshot import Snapshot

_PATIENCE_SECONDS = 60
_CHUNKS_IN_FLIGHT = 8


class Checkpoint(NamedTuple):
    head: bytes
    body: Iterator[bytes]


class Checkpoints:
    """Reading and writing are generators, which yield whenever the worker may do other work."""

    def __init__(self, job: Job, clients: Clients, sender: Sender) -> None:
        self._topic, self._input_topic = job.state_topic, job.input_topic
        self._clients, self._sender = clients, sender
        self.chunk_bytes = min(CHUNK_BYTES, sender.room_in(self._topic))
        # By input partition: the keys known to hold a chunk, each with its place in the topic.
        self._live: dict[int, dict[str, int]] = {}
        self._reader: KafkaConsumer | None = None

    def read(self, partition: int) -> Generator[None, None, Checkpoint | None]:
        """Return the newest complete checkpoint."""
        self._live[partition] = {}
        chunks: dict[str, bytes] = {}
        consumer = self._reader = self._reader or self._clients.consumer(
            group_instance_id=None,
            auto_offset_reset="earliest",
            isolation_level="read_uncommitted",
            max_partition_fetch_bytes=16 * CHUNK_BYTES,
            fetch_max_wait_ms=50,
        )
        try:
            if not (count := len(consumer.partitions_for_topic(self._topic) or ())):
                raise errors.UnknownTopicOrPartitionError(f"cannot read the topic {self._topic!r}")
            yield from self._read_from(consumer, partition % count, partition, chunks)
            if found := _newest(chunks):
                return found
            # If the topic has grown, the checkpoint is where a smaller one would have had it.
            for place in {partition % n for n in range(1, count)} - {partition % count}:
                yield from self._read_from(consumer, place, partition, chunks)
        finally:
            consumer.unsubscribe()
        return _newest(chunks)

    def close(self) -> None:
        if self._reader:
            self._reader.close(timeout_ms=1000)

    def write(self, partition: int, offset: int, snapshot: Snapshot) -> Iterator[None]:
        place = partition % self._sender.partitions_of(self._topic)
        live, older = self._live[partition], list(self._live[partition])
        stem, n_body = f"{self._input_topic}/{partition}/{offset}/{uuid.uuid4().hex}", 0
        while chunk := snapshot.read(self.chunk_bytes):
            live[key := f"{stem}/{n_body}/0"] = place
            self._send(place, key, chunk)
            n_body += 1
            if n_body % _CHUNKS_IN_FLIGHT == 0:
                self._sender.flush()
            if not snapshot.holds(_CHUNKS_IN_FLIGHT * self.chunk_bytes):
                yield
        head = chunks_of(snapshot.head, self.chunk_bytes)
        for i, chunk in enumerate(head):
            live[key := f"{stem}-{n_body}/{i}/{len(head)}"] = place
            self._send(place, key, chunk)
        self._sender.flush()
        self._delete(partition, [key for key in older if int(key.split("/")[2]) <= offset])

    def delete_all(self, partition: int) -> None:
        self._delete(partition, list(self._live[partition]))

    def _delete(self, partition: int, keys: list[str]) -> None:
        for key in keys:
            self._send(self._live[partition].pop(key), key, None)
        self._sender.flush()

    def _send(self, place: int, key: str, value: bytes | None) -> None:
        self._sender.send(self._topic, value, key.encode(), place)

    def _read_from(
        self, consumer: KafkaConsumer, number: int, partition: int, chunks: dict[str, bytes]
    ) -> Iterator[None]:
        place, live = TopicPartition(self._topic, number), self._live[partition]
        prefix = f"{self._input_topic}/{partition}/".encode()
        consumer.assign([place])
        position = consumer.beginning_offsets([place])[place]
        end = consumer.end_offsets([place])[place]
        consumer.seek(place, position)
        waited = 0.0
        while position < end:  # compaction leaves gaps, so count by position
            began = time.monotonic()
            for message in consumer.poll(timeout_ms=200).get(place, ()):
                if message.key and message.key.startswith(prefix):
                    key = message.key.decode()
                    if message.value is not None:
                        chunks[key], live[key] = message.value, number
                    elif chunks.pop(key, None) is not None:
                        del live[key]
            if (now_at := consumer.position(place, timeout_ms=1000) or 0) > position:
                position, waited = now_at, 0.0
            elif (waited := waited + time.monotonic() - began) > _PATIENCE_SECONDS:
                raise errors.KafkaTimeoutError(f"reading the topic {self._topic!r} has stalled")
            yield


def _newest(chunks: dict[str, bytes]) -> Checkpoint | None:
    """Of two at one offset, the one that was written later wins."""
    heads = [key.split("/") for key in chunks if key.split("/")[4] == "0"]
    for *where, name, _, n_head in sorted(heads, key=lambda parts: int(parts[2]))[::-1]:
        stem, (body_name, _, n_body) = "/".join(where), name.partition("-")
        head = [f"{stem}/{name}/{i}/{n_head}" for i in range(int(n_head))]
        body = [f"{stem}/{body_name}/{i}/0" for i in range(int(n_body or 0))]
        if head and all(key in chunks for key in head + body):
            # Each chunk's memory is given back as soon as it has been read.
            return Checkpoint(b"".join(map(chunks.pop, head)), map(chunks.pop, body))
    return None
