"""One spell in the consumer group: take partitions over, score them, commit and checkpoint.

Each turn of the loop does a slice of scoring and a slice of the one chore that is under way: a
restore or a checkpoint. So however much state there is, the group and the other partitions never
wait long.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from math import inf
from time import monotonic

from kafka import TopicPartition, errors

from streamdpc_connectors.kafka.checkpoints import Checkpoints
from streamdpc_connectors.kafka.clients import Clients
from streamdpc_connectors.kafka.delivery import AtLeastOnce, ExactlyOnce
from streamdpc_connectors.kafka.failures import is_about_a_rebalance
from streamdpc_connectors.kafka.job import Job, logger
from streamdpc_connectors.kafka.lease import Lease
from streamdpc_connectors.kafka.membership import Membership
from streamdpc_connectors.kafka.output import Sender
from streamdpc_connectors.kafka.reporting import report
from streamdpc_connectors.kafka.restoring import restore
from streamdpc_connectors.kafka.stamps import Stamps
from streamdpc_connectors.live.monitor import Monitor

_SLICE_SECONDS = 0.25
_COMMIT_SECONDS = 1.0
_LONGEST_BACKLOG = 5000  # messages; past this a partition is not fetched
# A worker that has been out of its group this long, or cannot get its input, starts a new spell.
_PATIENCE_SECONDS = 60


@dataclass
class _Chore:
    place: TopicPartition
    steps: Iterator[None]
    holds_scoring: bool = False


@dataclass
class Surroundings:
    """What outlasts a spell."""

    job: Job
    clients: Clients
    monitor: Monitor
    stamps: Stamps = field(default_factory=Stamps)
    fenced_at: float = -inf  # when the group last gave its `group_instance_id` to another


class Spell:
    def __init__(self, around: Surroundings) -> None:
        self._around, self._job, self._health = around, around.job, around.monitor.health
        self._leases: dict[TopicPartition, Lease] = {}
        self._waiting: set[TopicPartition] = set()  # assigned, and not yet restored
        self._parked: dict[TopicPartition, Lease] = {}  # revoked, and may come straight back
        self._chore: _Chore | None = None
        self._settled_at = self._unhindered_at = monotonic()
        self._resources = ExitStack()

    def join(self, make_sender: Callable[..., Sender]) -> None:
        job, clients, later = self._job, self._around.clients, self._resources.callback
        self._membership = Membership(job, clients)
        later(self._membership.close)
        later((state_sender := make_sender()).close)
        self._checkpoints = Checkpoints(job, clients, state_sender)
        later(self._checkpoints.close)
        guarantee = ExactlyOnce if job.exactly_once else AtLeastOnce
        self._delivery = guarantee(self._membership.consumer, make_sender)
        later(self._delivery.close)
        self._membership.before_revoking = self._delivery.linger
        self._membership.join()

    def close(self) -> None:
        self._chore, self._leases, self._parked = None, {}, {}
        self._around.monitor.metrics.measure(())
        with suppress(errors.KafkaError):
            self._resources.close()

    def turn(self) -> None:
        self._fetch()
        scoring = [place for place in self._leases if self._can_score(place)]
        self._delivery.begin_turn()
        for place in scoring:
            if self._membership.is_settled(place) and self._confirm(place):
                self._score(place, monotonic() + _SLICE_SECONDS / len(scoring))
        if monotonic() - self._settled_at >= min(_COMMIT_SECONDS, self._job.checkpoint_interval):
            self._settle()
        self._chore = self._chore or self._urgent_chore()
        self._work(monotonic() + _SLICE_SECONDS)
        self._take_pulse()

    def finish(self) -> None:
        """Commit, and checkpoint all that has changed."""
        if self._chore and self._chore.place not in self._leases:
            self._chore = None
        if not self._commit():
            return
        self._finish_chore()
        for place, lease in list(self._leases.items()):
            if self._confirm(place) and lease.is_unsaved():
                self._chore = _Chore(place, lease.begin_checkpoint(self._checkpoints))
                self._finish_chore()

    def _finish_chore(self) -> None:
        while self._chore:
            self._work(monotonic() + _SLICE_SECONDS)
            self._health.turn()

    def _fetch(self) -> None:
        has_rows = any(self._can_score(p) and not it.obstacle for p, it in self._leases.items())
        if not has_rows or monotonic() - self._health.polled_at > _COMMIT_SECONDS:
            for place, lease in self._leases.items():
                self._membership.hold(place, len(lease.backlog) > _LONGEST_BACKLOG)
            is_busy = has_rows or self._chore or self._waiting
            is_queued = any(it.backlog and not it.obstacle for it in self._leases.values())
            batches = self._membership.poll(0 if is_busy else 10 if is_queued else 200)
            self._health.polled_at = monotonic()
            self._follow_rebalances()
            for place, messages in batches.items():
                if place in self._leases:  # else it will be fetched again after a seek
                    self._leases[place].backlog += messages

    def _can_score(self, place: TopicPartition) -> bool:
        lease, chore = self._leases[place], self._chore
        is_held = chore and chore.place == place and chore.holds_scoring
        is_free = self._delivery.is_free(place)
        return bool(lease.backlog) and is_free and not (is_held or lease.awaits_settings)

    def _confirm(self, place: TopicPartition) -> bool:
        """Wait for a partition's transaction. If a rebalance undid that, go back to its checkpoint.

        A new spell would begin another rebalance, which could undo the other workers' in turn.
        """
        try:
            self._delivery.confirm(place)
            return True
        except errors.KafkaError as error:
            if not is_about_a_rebalance(error):
                raise
        self._delivery.release(place)
        self._waiting.add(place)
        del self._leases[place]
        if self._chore and self._chore.place == place:
            self._chore = None
        return False

    def _score(self, place: TopicPartition, deadline: float) -> None:
        around, lease = self._around, self._leases[place]
        batch = lease.score(deadline)
        write = partial(batch.send, job=self._job, stamps=around.stamps)
        self._delivery.deliver(place, lease, write)
        report(
            around.monitor, batch, lease.partition, (it.partition for it in self._leases.values())
        )

    def _commit(self) -> bool:
        self._follow_rebalances()
        for place in filter(self._delivery.is_free, list(self._leases)):
            self._confirm(place)
        lags = []
        for place, lease in self._leases.items():
            position, end = self._membership.position(place)
            if not lease.backlog:  # transaction markers take up offsets but are never delivered
                lease.partition.offset = max(lease.partition.offset, position)
            lags.append(
                (str(place.partition), lease.partition, max(end - lease.partition.offset, 0))
            )
        self._around.monitor.settle(lags)
        return self._delivery.commit(self._leases)

    def _settle(self) -> None:
        """Commit offsets, then begin the checkpoint that is most overdue."""
        if self._commit() and self._leases and not (self._chore or self._waiting):
            place, lease = max(self._leases.items(), key=lambda item: item[1].checkpoint_overdue())
            if lease.checkpoint_overdue() >= 0 and self._confirm(place):
                self._chore = _Chore(place, lease.begin_checkpoint(self._checkpoints))
        self._settled_at = monotonic()

    def _urgent_chore(self) -> _Chore | None:
        for place, lease in self._leases.items():
            if lease.awaits_settings:
                return _Chore(place, lease.take_new_settings(self._checkpoints), True)
        if self._waiting:  # those that are still in memory go first
            place = min(self._waiting & self._parked.keys() or self._waiting)
            return _Chore(place, self._take_over(place))
        return None

    def _work(self, deadline: float) -> None:
        if self._chore:
            for _ in self._chore.steps:
                if monotonic() > deadline:
                    return
            self._chore = None

    def _follow_rebalances(self) -> None:
        while self._membership.changes:
            change, places = self._membership.changes.popleft()
            for place in places & self._leases.keys():
                self._confirm(place)
            if (chore := self._chore) and chore.place in places:
                self._chore = None
                if chore.holds_scoring:  # its settings are not yet those of any checkpoint
                    del self._leases[chore.place]
            self._waiting -= places
            for place in places:
                self._delivery.release(place)
                if lease := self._leases.pop(place, None):
                    lease.backlog.clear()
                    lease.partition.snapshot, self._parked[place] = None, lease
            if change == "assigned":
                self._waiting |= places
            if change != "revoked":
                self._parked = {p: it for p, it in self._parked.items() if p in self._waiting}

    def _take_over(self, place: TopicPartition) -> Iterator[None]:
        self._delivery.open(place)
        offsets = self._membership.offsets(place)
        if lease := self._parked.pop(place, None):
            lease.committed = max(lease.committed, offsets.committed or 0)
        else:
            partition = yield from restore(place.partition, offsets, self._job, self._checkpoints)
            is_stale = (offsets.committed or 0) > offsets.end  # the topic has been made anew
            lease = Lease(partition, None if is_stale else offsets.committed)
        self._waiting.remove(place)
        self._leases[place], partition = lease, lease.partition
        self._membership.read_from(place, partition.offset)
        logger.info(
            "partition %d: %d streams at offset %d, writing from offset %d",
            *(place.partition, len(partition.streams), partition.offset),
            max(lease.committed, partition.offset),
        )

    def _take_pulse(self) -> None:
        leases = self._leases
        awaited = {p: it.partition.offset for p, it in leases.items() if not it.backlog}
        obstacle = self._membership.obstacle(awaited, is_busy=bool(leases or self._waiting))
        if not obstacle:
            self._unhindered_at = monotonic()
        elif monotonic() - self._unhindered_at > _PATIENCE_SECONDS:
            raise errors.KafkaTimeoutError(obstacle)
        obstacle = obstacle or next((it.obstacle for it in leases.values() if it.obstacle), None)
        obstacle = obstacle or self._delivery.obstacle()
        is_restoring = self._waiting or any(lease.is_replaying for lease in leases.values())
        self._health.turn(obstacle, "restoring state" if is_restoring else None)
