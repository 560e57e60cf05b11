"""One partition while this worker has it: the messages to score, and when to checkpoint.

Checkpoint <= committed offset <= messages whose output has arrived. A restore loads the checkpoint,
replays in silence up to the committed offset, and writes from there.
"""

from collections import deque
from collections.abc import Iterator
from time import monotonic
from typing import Any

from streamdpc_connectors.kafka.batch import Batch
from streamdpc_connectors.kafka.checkpoints import Checkpoints
from streamdpc_connectors.kafka.failures import RegistryDown
from streamdpc_connectors.kafka.job import logger
from streamdpc_connectors.kafka.partition import Partition
from streamdpc_connectors.live.folder import REST
from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.host import News


class Lease:
    def __init__(self, partition: Partition, committed: int | None) -> None:
        self.partition = partition
        self.committed = max(committed or 0, partition.offset)
        self.backlog: deque[Any] = deque()
        self.obstacle: str | None = None  # why the first of the backlog cannot be scored
        self._checkpointed = partition.offset
        self._next_checkpoint = monotonic() + partition.job.checkpoint_interval

    @property
    def is_replaying(self) -> bool:
        return self.partition.offset < self.committed

    @property
    def awaits_settings(self) -> bool:
        """Whether the replay is over, and the job's settings are not those of the checkpoint."""
        return not self.is_replaying and self.partition.has_old_plan

    def score(self, deadline: float) -> Batch:
        """Score the backlog until the deadline. A replay gives no output."""
        partition, backlog, batch = self.partition, self.backlog, Batch()
        is_replay, self.obstacle = self.is_replaying, None
        while backlog and not (is_replay and backlog[0].offset >= self.committed):
            message = backlog[0]
            if message.offset >= partition.offset:
                before, partition.offset = partition.offset, message.offset + 1
                try:
                    self._take(message, batch)
                except RegistryDown as error:
                    partition.offset, self.obstacle = before, str(error)
                    break
            backlog.popleft()
            if monotonic() > deadline:
                break
        if is_replay and backlog and backlog[0].offset >= self.committed:
            partition.offset = self.committed
        batch.news = partition.take_news()
        batch.news.incidents = [event for _, event in batch.incidents]
        return Batch(news=News(refit_seconds=batch.news.refit_seconds)) if is_replay else batch

    def _take(self, message: Any, batch: Batch) -> None:
        if message.value is None:  # a tombstone
            return
        partition = self.partition
        try:
            for record in partition.take(
                message.key, message.value, message.timestamp, message.headers
            ):
                batch.scored.append((message, record))
        except BadRecord as error:
            batch.dead.append((message, str(error)))
        if events := partition.news.incidents:
            batch.incidents += [(message, event) for event in events]
            events.clear()

    def is_unsaved(self) -> bool:
        return self.partition.offset > self._checkpointed

    def checkpoint_overdue(self) -> float:
        """Return the seconds since a checkpoint fell due, which are negative until then."""
        return monotonic() - self._next_checkpoint if self.is_unsaved() else -1.0

    def begin_checkpoint(self, checkpoints: Checkpoints) -> Iterator[None]:
        """Call this once all output has arrived. Scoring may go on while the steps are run."""
        partition = self.partition
        steps = checkpoints.write(partition.number, partition.offset, partition.begin_snapshot())
        return self._checkpoint(steps, partition.offset)

    def _checkpoint(self, steps: Iterator[None], offset: int) -> Iterator[None]:
        began = monotonic()
        yield from steps
        rest = max(self.partition.job.checkpoint_interval, REST * (monotonic() - began))
        self._checkpointed, self._next_checkpoint = offset, monotonic() + rest
        self.partition.snapshot = None

    def take_new_settings(self, checkpoints: Checkpoints) -> Iterator[None]:
        """Nothing may be scored until the steps are run, or a replay would not match it."""
        partition = self.partition
        changes = partition.take_new_plan()
        logger.info("%sfrom offset %d, %s", partition.where, partition.offset, changes)
        return self.begin_checkpoint(checkpoints)
