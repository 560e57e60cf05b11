"""Write records and dead letters, and know that they have arrived."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

from kafka import KafkaProducer, errors

from streamdpc_connectors.streams.records import origin_of

# Leaves room for the key and headers under Kafka's default limit on a message.
_DEAD_LETTER_BYTES = 900_000
_LONGEST_KEY = 64 * 1024
# A transactional call can wait for ever after a broker restart. Starting afresh is always safe.
_TRANSACTION_SECONDS = 20


class Sender:
    """A producer whose `flush` raises if anything sent since the last one has failed."""

    def __init__(self, producer: KafkaProducer, give_up: Callable[[], bool]) -> None:
        self.producer = producer
        self._give_up = give_up
        self._unconfirmed: list[Any] = []
        self._closed = False

    def send(
        self,
        topic: str,
        value: bytes | None,
        key: bytes | None,
        partition: int | None = None,
        headers: list[tuple[str, bytes]] | None = None,
    ) -> None:
        self._unconfirmed.append(self.producer.send(topic, value, key, headers, partition))

    def send_dead_letter(self, topic: str, message: Any, reason: str) -> None:
        """Send a message's own bytes on, in parts if they are too many for one."""
        value = message.value
        starts = range(0, len(value) or 1, _DEAD_LETTER_BYTES)
        for i, start in enumerate(starts):
            about = origin_of(message) | {"reason": reason, "part": f"{i + 1}/{len(starts)}"}
            headers = [(name, str(v).encode(errors="replace")) for name, v in about.items()]
            key = message.key and message.key[:_LONGEST_KEY]
            self.send(topic, value[start : start + _DEAD_LETTER_BYTES], key, headers=headers)

    def flush(self) -> None:
        unconfirmed, self._unconfirmed = self._unconfirmed, []
        while unconfirmed:
            try:
                self.producer.flush(timeout=1)
                break
            except errors.KafkaTimeoutError:
                if self._closed or self._give_up():
                    raise
        for future in unconfirmed:
            if not future.succeeded():
                future.get(timeout=5)

    def commit(self, offsets: dict[Any, Any], group: Any) -> None:
        """End the open transaction, with the input offsets that it covers."""

        def finish() -> None:
            self.flush()
            self.producer.send_offsets_to_transaction(offsets, group)
            self.producer.commit_transaction()

        self.wait_for(finish)

    def wait_for(self, call: Callable[[], None]) -> None:
        """Make a call that has no timeout of its own, and stay able to give up on it."""
        outcome: Future[None] = Future()

        def run() -> None:
            try:
                call()
                outcome.set_result(None)
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        deadline = time.monotonic() + _TRANSACTION_SECONDS
        while not wait([outcome], timeout=1).done:
            if self._give_up() or time.monotonic() > deadline:
                raise errors.KafkaTimeoutError("the transaction coordinator does not answer")
        outcome.result()

    def close(self) -> None:
        """Close at once. Whatever is still unsent will be written again after a restore."""
        self._closed = True
        try:
            self.producer.close(timeout=0)
        except errors.KafkaTimeoutError:
            # kafka-python raises before it stops its thread, which would go on sending.
            self.producer._sender.force_close()
