"""Whether the worker is getting on. Its loop writes here, and other threads read."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

UNREADY_SECONDS = 5
UNHEALTHY_SECONDS = 60
# How long a worker that was told to stop waits for a broker that does not answer.
_STOP_SECONDS = 10


class Health:
    def __init__(self, source: str = "its source") -> None:
        self._source = source
        self.polled_at = self.turned_at = self.progressed_at = monotonic()
        self.stopped_at: float | None = None
        self.is_compiling, self.patience = False, UNREADY_SECONDS
        self.obstacle: str | None = "the worker is starting"  # why it makes no progress
        self.preparing: str | None = None  # the progress that it makes, if not yet on new rows

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """The time that this takes is no stall."""
        self.is_compiling = True
        yield
        self.polled_at = self.turned_at = self.progressed_at = monotonic()
        self.is_compiling = False

    def turn(self, obstacle: str | None = None, preparing: str | None = None) -> None:
        """Note that the loop has come round."""
        self.turned_at, self.obstacle, self.preparing = monotonic(), obstacle, preparing
        if not obstacle:
            self.progressed_at = self.turned_at

    def give_up(self, waiting: str) -> bool:
        """Note what the loop is waiting for, and say whether to leave off."""
        if self.stalled_seconds() > UNREADY_SECONDS / 2:
            self.obstacle = waiting
        if self.stopped_at is None:
            return False
        return monotonic() > max(self.stopped_at, self.progressed_at) + _STOP_SECONDS

    def stalled_seconds(self) -> float:
        return 0.0 if self.is_compiling else monotonic() - self.progressed_at

    def stall(self) -> str:
        why = self.obstacle or f"the worker is waiting for {self._source}"
        return f"no progress for {self.stalled_seconds():.0f} s: {why}"

    def why_unhealthy(self) -> str | None:
        return self.stall() if self.stalled_seconds() > UNHEALTHY_SECONDS else None

    def why_unready(self) -> str | None:
        if self.stalled_seconds() > self.patience:
            return self.stall()
        return self.obstacle or self.preparing or (self.stopped_at and "stopping") or None
