"""Decide where a partition starts: at its checkpoint, or with no state."""

import logging

from kafka import KafkaConsumer, TopicPartition

from streamdpc import StateError
from streamdpc_connectors.kafka.checkpoints import Checkpoints
from streamdpc_connectors.kafka.job import Job
from streamdpc_connectors.kafka.partition import Partition
from streamdpc_connectors.streams.errors import WorkerError
from streamdpc_connectors.streams.rows import RowReader
from streamdpc_connectors.streams.saved import Saved

logger = logging.getLogger("streamdpc")

_WAY_ON = "Pass --reset-state to discard it and warm up afresh"


class Restorer:
    def __init__(self, job: Job, consumer: KafkaConsumer, checkpoints: Checkpoints) -> None:
        self.job, self.consumer, self.checkpoints = job, consumer, checkpoints
        self.reader = RowReader(job.recipe.layout)

    def restore(self, place: TopicPartition, committed: int | None) -> Partition:
        """Return the partition's streams, given the group's offset in it."""
        number, data = place.partition, self.checkpoints.read(place.partition)
        first = self.consumer.beginning_offsets([place])[place]
        end = self.consumer.end_offsets([place])[place]
        try:
            if not (saved := self._open(data)):
                return self._begin(number, committed, first, end)
            partition = Partition.from_saved(saved, number, self.job.recipe, self.reader)
            _require_input(partition.offset, first, end)
        except StateError as error:
            raise WorkerError(f"partition {number}: {error}. {_WAY_ON}") from None
        if committed is not None and committed < partition.offset and not self.job.exactly_once:
            logger.warning(
                "partition %d: the group's offset %d is behind the checkpoint, and is ignored; "
                "--reset-state would score from there",
                *(number, committed),
            )
        return partition

    def _open(self, data: bytes | None) -> Saved | None:
        """Return the checkpoint, unless there is none or it is to be discarded."""
        reset_before = self.job.reset_before
        try:
            saved = None if data is None else Saved(data)
        except StateError:
            if reset_before:
                return None
            raise
        return None if saved and reset_before and saved.values["born"] < reset_before else saved

    def _begin(self, number: int, committed: int | None, first: int, end: int) -> Partition:
        self.checkpoints.delete(number)
        if committed is None:
            offset = end if self.job.from_latest else first
        else:
            offset = committed if first <= committed <= end else first
            logger.warning("partition %d: starting with no state at offset %d", number, offset)
        partition = Partition(number, offset, self.job.recipe, self.reader)
        self.checkpoints.write(number, offset, partition.to_bytes())
        return partition


def _require_input(offset: int, first: int, end: int) -> None:
    if offset < first:
        raise StateError(
            f"the state is from offset {offset}, and retention has removed the input before "
            f"offset {first}"
        )
    if offset > end:
        raise StateError(
            f"the state is from offset {offset}, but the input ends at {end}: it has been "
            "cut or made anew"
        )
