"""Write messages, and know that they have arrived."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from typing import Any

from kafka import KafkaProducer, errors

from streamdpc_connectors.kafka.failures import naming
from streamdpc_connectors.kafka.workarounds import close_at_once
from streamdpc_connectors.streams.records import origin_of

_LONGEST_KEY = 64 * 1024
_OVERHEAD_BYTES = 4096  # of a message: its headers, a checkpoint's key, and Kafka's own framing
# A transactional call can wait for ever after a broker restart. Starting afresh is always safe.
_TRANSACTION_SECONDS = 20


class Call:
    """Runs a call that has no timeout of its own, in a thread, so that it can be given up on."""

    def __init__(self, call: Callable[[], None], what: str, give_up: Callable[[str], bool]) -> None:
        self.outcome: Future[None] = Future()
        self.began, self.waiting = time.monotonic(), f"{what} gets no answer"
        self._what, self._give_up = what, give_up
        threading.Thread(target=self._run, args=(call,), daemon=True).start()

    def _run(self, call: Callable[[], None]) -> None:
        try:
            call()
            self.outcome.set_result(None)
        except BaseException as error:
            self.outcome.set_exception(error)

    def is_over(self) -> bool:
        return self.outcome.done() or time.monotonic() > self.began + _TRANSACTION_SECONDS

    def wait(self) -> None:
        while not wait([self.outcome], timeout=1).done:
            if self._give_up(self.waiting) or self.is_over():
                raise errors.KafkaTimeoutError(self.waiting)
        with naming(self._what):
            self.outcome.result()


class Sender:
    """A producer whose `flush` raises if anything sent since the last one has failed.

    While it waits it calls ``give_up`` each second, with what it is waiting for. ``limits`` has
    the largest message of each topic, where that is known.
    """

    def __init__(
        self,
        producer: KafkaProducer,
        give_up: Callable[[str], bool] = lambda waiting: False,
        limits: Mapping[str, int] | None = None,
    ) -> None:
        self.producer, self._give_up, self._limits = producer, give_up, limits or {}
        self._unconfirmed: dict[str, list[Any]] = defaultdict(list)
        self._closed = False

    def room_in(self, topic: str) -> int:
        """Return how many bytes a message to the topic may carry."""
        most = self.producer.config["max_request_size"]
        most = min(most, self._limits.get(topic, most))
        return max(most - _OVERHEAD_BYTES, most // 2)

    def partitions_of(self, topic: str) -> int:
        with naming(f"cannot write to the topic {topic!r}"):
            return len(self.producer.partitions_for(topic))

    def send(
        self,
        topic: str,
        value: bytes | None,
        key: bytes | None,
        partition: int | None = None,
        timestamp_ms: int | None = None,
        headers: list[tuple[str, bytes]] | None = None,
    ) -> None:
        try:
            future = self.producer.send(topic, value, key, headers, partition, timestamp_ms)
        except ValueError as error:  # the topic has gone, or has come back smaller
            raise errors.UnknownTopicOrPartitionError(f"{topic!r}: {error}") from None
        except errors.KafkaError:
            self._raise_first_failure(self._unconfirmed)  # which may be why the producer refuses
            with naming(f"cannot write to the topic {topic!r}"):
                raise
        self._unconfirmed[topic].append(future)

    def send_dead_letter(self, topic: str, message: Any, reason: str) -> None:
        """Send a message's own bytes on, in parts if they are too many for one.

        Its timestamp goes in a header, or retention could remove an old one before it is seen.
        """
        room = self.room_in(topic)
        key = message.key and message.key[: min(_LONGEST_KEY, room // 2)]
        size = room - len(key or b"")
        starts = range(0, len(message.value) or 1, size)
        for i, start in enumerate(starts):
            about = {"reason": reason, "part": f"{i + 1}/{len(starts)}"}
            about = origin_of(message) | about | {"timestamp": message.timestamp}
            headers = [(name, str(v).encode(errors="replace")) for name, v in about.items()]
            self.send(topic, message.value[start : start + size], key, headers=headers)

    def flush(self) -> None:
        unconfirmed, self._unconfirmed = self._unconfirmed, defaultdict(list)
        while unconfirmed:
            try:
                self.producer.flush(timeout=1)
                break
            except errors.KafkaTimeoutError:
                late = [t for t, futures in unconfirmed.items() if not futures[-1].is_done]
                waiting = f"writes to {' and '.join(map(repr, late or unconfirmed))} get no answer"
                if self._closed or self._give_up(waiting):
                    raise errors.KafkaTimeoutError(waiting) from None
        self._raise_first_failure(unconfirmed, wait_seconds=5)

    def _raise_first_failure(self, sent: Mapping[str, list[Any]], wait_seconds: int = 0) -> None:
        for topic, futures in sent.items():
            failed = [f for f in futures if not f.succeeded() and (wait_seconds or f.is_done)]
            # One bad record fails its whole batch, and the others get an error that says nothing.
            for future in sorted(failed, key=lambda f: type(f.exception) is errors.KafkaError):
                with naming(f"cannot write to the topic {topic!r}"):
                    future.get(timeout=wait_seconds)

    def commit(self, offsets: dict[Any, Any], group: Any) -> Call:
        """Begin to end the open transaction, with the input offsets that it covers."""

        def finish() -> None:
            self.flush()
            self.producer.send_offsets_to_transaction(offsets, group)
            self.producer.commit_transaction()

        topics = " and ".join(map(repr, self._unconfirmed)) or "no topic"
        return Call(finish, f"a transaction on {topics}", self._give_up)

    def wait_for(self, call: Callable[[], None], what: str) -> None:
        Call(call, what, self._give_up).wait()

    def close(self) -> None:
        """Close at once. Whatever is still unsent will be written again after a restore."""
        self._closed = True
        close_at_once(self.producer)
