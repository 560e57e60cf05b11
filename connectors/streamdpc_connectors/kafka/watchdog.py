"""Watch the worker's loop from another thread: say why it has stalled, and end it if it hangs."""

from concurrent.futures import Future, wait
from time import monotonic

from streamdpc_connectors.kafka.job import logger
from streamdpc_connectors.kafka.spell import Surroundings
from streamdpc_connectors.kafka.topics import topics_of
from streamdpc_connectors.live.health import UNREADY_SECONDS
from streamdpc_connectors.streams.errors import WorkerError

# The loop's longest honest wait is the producer's delivery timeout, of two minutes.
_HUNG_SECONDS, _HUNG_STOPPING_SECONDS = 300, 25
_REPEAT_SECONDS = 30


def watch(around: Surroundings, outcome: Future[None]) -> None:
    """Return or raise as the loop does."""
    health, told_at = around.monitor.health, None
    while not wait([outcome], timeout=0.5).done:
        if health.is_compiling:
            if health.stopped_at:  # there is nothing to save yet
                return
        elif _is_hung(around):
            raise WorkerError(f"{health.stall()}; the worker has hung, and must be started again")
        elif health.stalled_seconds() <= UNREADY_SECONDS:
            if told_at is not None:
                logger.info("making progress again")
            told_at = None
        elif not health.stopped_at and (told_at is None or monotonic() - told_at > _REPEAT_SECONDS):
            logger.warning("%s", health.stall())
            _look_for_the_cause(around)
            told_at = monotonic()
    outcome.result()


def _is_hung(around: Surroundings) -> bool:
    health = around.monitor.health
    if health.stopped_at:
        return monotonic() > max(health.stopped_at, health.turned_at) + _HUNG_STOPPING_SECONDS
    return monotonic() > health.turned_at + _HUNG_SECONDS


def _look_for_the_cause(around: Surroundings) -> None:
    try:
        with topics_of(around.clients) as topics:
            topics.require(around.job.topics)
    except WorkerError as error:
        logger.warning("%s", error)
