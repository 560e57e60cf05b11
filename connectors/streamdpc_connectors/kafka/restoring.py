"""Decide where a partition starts: at its checkpoint, or with no state."""

from collections.abc import Generator
from typing import NamedTuple

from streamdpc import StateError
from streamdpc_connectors.kafka.checkpoints import Checkpoint, Checkpoints
from streamdpc_connectors.kafka.job import Job, logger
from streamdpc_connectors.kafka.partition import Partition
from streamdpc_connectors.streams.errors import WorkerError
from streamdpc_connectors.streams.plan import OtherSettings
from streamdpc_connectors.streams.saved import Saved
from streamdpc_connectors.streams.snapshot import streams_in


class Offsets(NamedTuple):
    """Where an input partition begins and ends, and where the group is in it."""

    first: int
    end: int
    committed: int | None


def restore(
    number: int, offsets: Offsets, job: Job, checkpoints: Checkpoints
) -> Generator[None, None, Partition]:
    """Return the partition's streams, with a checkpoint from which they can be replayed."""
    checkpoint = yield from checkpoints.read(number)
    try:
        if checkpoint and (head := _head(checkpoint, number, job)):
            partition = Partition.from_saved(head, number, job)
            _require_input(partition, offsets)
            for stream in streams_in(checkpoint.body, job.plan.layout):
                partition.add([stream])
                yield
            if len(partition.streams) != len(partition.roster):
                raise StateError("the state has lost some of its streams")
            if partition.offset >= offsets.first:
                _warn_if_moved_back(partition, offsets.committed)
                return partition
            logger.warning(
                "partition %d: retention has removed offsets %d to %d of %r, which are skipped",
                *(number, partition.offset, offsets.first - 1, job.input_topic),
            )
            partition.offset = offsets.first
        else:
            checkpoints.delete_all(number)
            partition = Partition(number, _first_offset(number, offsets, job), job)
    except StateError as error:
        every = isinstance(error, OtherSettings)
        flag = "--reset-state" if every else f"--reset-partition {number}"
        raise WorkerError(
            f"partition {number}: {error}. Pass {flag} to discard it and warm up afresh"
        ) from None
    yield from checkpoints.write(number, partition.offset, partition.begin_snapshot())
    partition.snapshot = None
    return partition


def _head(checkpoint: Checkpoint, number: int, job: Job) -> Saved | None:
    """Return the checkpoint's head, unless it is to be discarded."""
    reset = job.reset_state or number in job.reset_partitions
    try:
        head = Saved(checkpoint.head)
    except StateError:
        if reset:
            return None
        raise
    return None if reset and head.values["born"] < job.started else head


def _first_offset(number: int, offsets: Offsets, job: Job) -> int:
    first, end, committed = offsets
    if committed is None:
        return end if job.from_latest else first
    offset = committed if first <= committed <= end else first
    logger.warning("partition %d: starting with no state at offset %d", number, offset)
    return offset


def _require_input(partition: Partition, offsets: Offsets) -> None:
    offset, topic = partition.offset, partition.job.input_topic
    if offset < offsets.first and not partition.job.skip_lost_input:
        raise WorkerError(
            f"partition {partition.number} of {topic!r}: the state is from offset {offset}, and "
            f"retention has removed the input before offset {offsets.first}. Pass "
            "--skip-lost-input to keep the state and carry on from there, or "
            f"--reset-partition {partition.number} to discard it"
        )
    if offset > offsets.end:
        raise StateError(
            f"the state is from offset {offset}, but {topic!r} ends at {offsets.end}: it has been "
            "cut or made anew"
        )


def _warn_if_moved_back(partition: Partition, committed: int | None) -> None:
    if committed is not None and committed < partition.offset and not partition.job.exactly_once:
        logger.warning(
            "partition %d: the group's offset %d is behind the checkpoint, and is ignored; "
            "--reset-partition %d would score from there",
            *(partition.number, committed, partition.number),
        )
