"""Tell the log about dead letters, evictions and streams that are split, at a bounded rate."""

from collections.abc import Iterable

from streamdpc_connectors.kafka.batch import Batch
from streamdpc_connectors.kafka.job import Job, logger
from streamdpc_connectors.kafka.partition import Partition
from streamdpc_connectors.streams.notices import Notices


class Reporter:
    def __init__(self, job: Job) -> None:
        self._job, self.notices = job, Notices(logger)
        self._has_told_of_limit = False

    def report(self, batch: Batch, partition: Partition, owned: Iterable[Partition]) -> None:
        job, news, warn = self._job, batch.news, self.notices.warn
        where = f"partition {partition.number} of {job.input_topic!r}"
        for message, reason in batch.dead:
            place = f"{where}, offset {message.offset}"
            warn("dead letter", f"{place}: a dead letter to {job.dead_letter_topic!r}: {reason}")
        for key, why in news.evictions:
            warn("eviction", f"{where}: evicted stream {key!r:.80}: {why}")
        if news.refused_rows and not self._has_told_of_limit:
            self._has_told_of_limit = True
            logger.warning(
                "%s has more keys than %s. Those that it has are kept, and the others stay "
                "warming_up. Raise --max-streams, or spread the keys over more partitions",
                *(where, partition.roster.limit),
            )
        for other in owned:
            for key in news.newcomers if other is not partition else ():
                if key in other.streams:
                    warn(
                        "split",
                        f"stream {key!r:.80} is in partitions {other.number} and "
                        f"{partition.number}, and each part gets its own detector: send a stream "
                        "to one partition",
                    )
