"""Tell of what came of a batch: dead letters and streams that are split, beside the usual."""

from collections.abc import Iterable

from streamdpc_connectors.kafka.batch import Batch
from streamdpc_connectors.kafka.partition import Partition
from streamdpc_connectors.live.monitor import Monitor


def report(
    monitor: Monitor, batch: Batch, partition: Partition, owned: Iterable[Partition]
) -> None:
    job = partition.job
    where = f"partition {partition.number} of {job.input_topic!r}"
    for message, reason in batch.dead:
        place = f"{where}, offset {message.offset}"
        monitor.skip(f"{place}: a dead letter to {job.dead_letter_topic!r}: {reason}")
    monitor.note(partition, batch.news, len(batch.scored), len(batch.alarms()), where)
    for other in (other for other in owned if other is not partition):
        for key in (key for key in batch.news.newcomers if key in other.streams):
            monitor.notices.warn(
                "split",
                f"stream {key!r:.80} is in partitions {other.number} and {partition.number}, and "
                "each part gets its own detector: send a stream to one partition",
            )
