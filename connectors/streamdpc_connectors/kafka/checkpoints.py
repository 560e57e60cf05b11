"""Keep each input partition's state in a compacted topic.

A checkpoint is cut into chunks with keys that are never used again:

    <input topic>/<partition>/<offset>/<random id>/<chunk>/<number of chunks>

So writing one never harms another. It counts once all its chunks are there, and the complete one
with the highest offset wins. Older ones are deleted only after that. A worker killed halfway, or
one that writes after it has lost the partition, thus always leaves a good checkpoint, and no
transaction is needed.
"""

import time
import uuid
from collections import defaultdict
from collections.abc import Callable

from kafka import TopicPartition, errors

from streamdpc_connectors.kafka.clients import Clients
from streamdpc_connectors.kafka.output import Sender
from streamdpc_connectors.streams.saved import CHUNK_BYTES, chunks_of

# Small segments let the broker compact soon: it never touches the one being written.
TOPIC_CONFIGS = {"cleanup.policy": "compact", "segment.bytes": str(64 * 1024 * 1024)}
_PATIENCE_SECONDS = 60


class Checkpoints:
    def __init__(
        self,
        clients: Clients,
        topic: str,
        n_partitions: int,
        input_topic: str,
        give_up: Callable[[], bool],
    ) -> None:
        self._clients, self._give_up = clients, give_up
        self._topic, self._n_partitions, self._input_topic = topic, n_partitions, input_topic
        self._sender = Sender(clients.producer(), give_up)
        self._live: dict[int, set[str]] = {}  # the keys known to hold a chunk

    def read(self, partition: int) -> bytes | None:
        """Return the newest complete checkpoint."""
        chunks = self._read_chunks(partition)
        self._live[partition] = set(chunks)
        checkpoints: dict[tuple[int, str, int], dict[int, bytes]] = defaultdict(dict)
        for key, chunk in chunks.items():
            offset, name, index, count = key.split("/")[2:]
            checkpoints[int(offset), name, int(count)][int(index)] = chunk
        for (*_, n_chunks), found in sorted(checkpoints.items(), reverse=True):
            if len(found) == n_chunks:
                return b"".join(found[i] for i in range(n_chunks))
        return None

    def write(self, partition: int, offset: int, data: bytes) -> None:
        chunks = chunks_of(data)
        stem = f"{self._input_topic}/{partition}/{offset}/{uuid.uuid4().hex}"
        for i, chunk in enumerate(chunks):
            key = f"{stem}/{i}/{len(chunks)}"
            self._live[partition].add(key)
            self._send(partition, key, chunk)
            if i % 8 == 7:
                self._sender.flush()
        self._sender.flush()
        self.delete(partition, before=offset)

    def delete(self, partition: int, before: float = float("inf")) -> None:
        old = {key for key in self._live[partition] if int(key.split("/")[2]) < before}
        for key in sorted(old):
            self._send(partition, key, None)
        self._sender.flush()
        self._live[partition] -= old

    def close(self) -> None:
        self._sender.close()

    def _send(self, partition: int, key: str, value: bytes | None) -> None:
        self._sender.send(self._topic, value, key.encode(), partition % self._n_partitions)

    def _read_chunks(self, partition: int) -> dict[str, bytes]:
        place = TopicPartition(self._topic, partition % self._n_partitions)
        prefix = f"{self._input_topic}/{partition}/".encode()
        chunks: dict[str, bytes] = {}
        consumer = self._clients.consumer(
            group_instance_id=None,
            auto_offset_reset="earliest",
            isolation_level="read_uncommitted",
            max_partition_fetch_bytes=16 * CHUNK_BYTES,
            fetch_max_wait_ms=50,
        )
        try:
            consumer.assign([place])
            position = consumer.beginning_offsets([place])[place]
            end = consumer.end_offsets([place])[place]
            consumer.seek(place, position)
            moved = time.monotonic()
            while position < end:  # compaction leaves gaps, so count by position
                for message in consumer.poll(timeout_ms=200).get(place, ()):
                    if message.key and message.key.startswith(prefix):
                        if message.value is None:
                            chunks.pop(message.key.decode(), None)
                        else:
                            chunks[message.key.decode()] = message.value
                if (now_at := consumer.position(place, timeout_ms=1000) or 0) > position:
                    position, moved = now_at, time.monotonic()
                elif self._give_up() or time.monotonic() - moved > _PATIENCE_SECONDS:
                    raise errors.KafkaTimeoutError(f"reading {self._topic} has stalled")
        finally:
            consumer.close()
        return chunks
