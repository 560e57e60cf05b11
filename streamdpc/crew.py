"""Run some detectors' engines in other processes, with the same results.

A lent engine stays away from block to block. Any other use of it brings it back first, so only
the code that hands out blocks need know.
"""

import gc
import logging
import pickle
import subprocess
import sys
from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from logging.handlers import QueueHandler
from queue import SimpleQueue
from typing import Any, NamedTuple

from streamdpc._compile import Array
from streamdpc.detector import DPCDetector
from streamdpc.engine.feed import Feed, Outcome

_LEAST_ROWS = 40_000  # before which a process is not worth starting
_SERVE = "import sys; sys.path[:] = sys.argv[1:]; from streamdpc.crew import serve; serve()"


class Task(NamedTuple):
    detector: DPCDetector
    rows: Array
    names: list[Any]  # all of the detector's channels are among them
    seconds: Array


class Crew:
    """``size`` counts this process too."""

    def __init__(self, size: int) -> None:
        self._size, self._n_rows = size, 0
        self._hands: list[_Hand] = []
        self._places: dict[int, int] = {}
        self._early: list[_Hand] = []

    def expect(self, n_bytes: int) -> None:
        """Start one process now, if a file of this size will need it. It takes a second to load."""
        if self._size > 1 and n_bytes > 100 * _LEAST_ROWS:
            self._early = [_Hand()]

    def begin(self, tasks: Sequence[Task], in_full: bool) -> list[bool]:
        """Start some tasks elsewhere, and mark them. Each must still be put to its detector."""
        self._n_rows += sum(len(task.rows) for task in tasks)
        if not self._hands and len(tasks) > 1 and self._n_rows >= _LEAST_ROWS:
            n_hands = min(self._size, len(tasks)) - 1
            self._hands = [self._early.pop() if self._early else _Hand() for _ in range(n_hands)]
        for task in tasks:
            self._places.setdefault(id(task.detector), len(self._places))
        places = [self._places[id(task.detector)] % (len(self._hands) + 1) for task in tasks]
        for place, hand in enumerate(self._hands, 1):
            hand.begin([t for t, p in zip(tasks, places, strict=True) if p == place], in_full)
        return [isinstance(task.detector._feed, _Lent) for task in tasks]

    def close(self) -> None:
        """What is still lent is lost."""
        for hand in self._hands + self._early:
            hand.close()


class _Hand:
    def __init__(self) -> None:
        # In a session of its own, so that Ctrl-C leaves it to hand its engines back.
        pipe, command = subprocess.PIPE, [sys.executable, "-c", _SERVE, *sys.path]
        self._process: Any = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, start_new_session=True
        )
        self._is_busy = False
        self._numbers = count()
        self._done: dict[int, Any] = {}
        self._post = ThreadPoolExecutor(1)  # so that a process which is starting holds nothing up

    def begin(self, tasks: list[Task], in_full: bool) -> None:
        orders = []
        for detector, *block in tasks:
            feed: Any = detector._feed
            new = None if isinstance(feed, _Lent) else feed
            if new:
                feed = _Lent(detector, self, next(self._numbers))
                detector._feed = feed
            feed.is_begun = True
            orders.append((feed.number, new, (*block, in_full)))
        self._ask(orders)

    def recall(self, number: int) -> Feed:
        self._ask([(number, None, None)])
        return self.answer(number)

    def answer(self, number: int) -> Any:
        self._listen()
        answer, records = self._done.pop(number)
        for record in records:
            if (logger := logging.getLogger(record.name)).isEnabledFor(record.levelno):
                logger.handle(record)
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _ask(self, orders: list[Any]) -> None:
        self._listen()
        self._post.submit(self._write, pickle.dumps(orders, pickle.HIGHEST_PROTOCOL))
        self._is_busy = True

    def _write(self, data: bytes) -> None:
        """If this fails, the answer will say so."""
        self._process.stdin.write(data)
        self._process.stdin.flush()

    def _listen(self) -> None:
        if self._is_busy:
            try:
                self._done |= pickle.load(self._process.stdout)
            except (EOFError, pickle.UnpicklingError):
                raise ChildProcessError(
                    "a process that scored some of the streams has ended, perhaps for want of "
                    "memory: --jobs 1 uses no other"
                ) from None
            self._is_busy = False

    def close(self) -> None:
        self._process.kill()
        self._post.shutdown()
        with suppress(BrokenPipeError), self._process:
            pass


class _Lent:
    """Stands in for a `Feed` that is away."""

    def __init__(self, detector: DPCDetector, hand: _Hand, number: int) -> None:
        self._detector, self._hand, self.number = detector, hand, number
        self.is_begun = False
        self.keys, self.unusual = detector._feed.keys, detector._feed.unusual

    def process(self, rows: Array, keys: Sequence[Hashable], *rest: Any) -> Outcome:
        if not self.is_begun:
            return self.__getattr__("process")(rows, keys, *rest)
        self.is_begun = False
        outcome, self.keys, self.unusual = self._hand.answer(self.number)
        return outcome

    def __getattr__(self, name: str) -> Any:
        feed: Any = self._detector._feed
        if feed is self:
            self._detector._feed = self._hand.recall(self.number)
        return getattr(self._detector._feed, name)


def serve() -> None:
    """Answer orders from standard input until it ends. One with no block asks for a feed back."""
    inlet, outlet, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    said, feeds = SimpleQueue[logging.LogRecord](), dict[int, Feed]()
    logging.getLogger("streamdpc").addHandler(QueueHandler(said))
    logging.getLogger("streamdpc").setLevel(logging.INFO)
    DPCDetector().learn_one({"a": 0.0})  # load the step while there is nothing to do
    gc.freeze()
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        while True:
            answers: dict[int, Any] = {}
            for number, new, block in pickle.load(inlet):
                feed = feeds[number] = new or feeds[number]
                try:
                    answer: Any = feeds.pop(number) if block is None else feed.process(*block)
                    answer = answer if block is None else (answer, feed.keys, feed.unusual)
                except ValueError as error:
                    answer = error
                answers[number] = answer, [said.get() for _ in range(said.qsize())]
            pickle.dump(answers, outlet, pickle.HIGHEST_PROTOCOL)
            outlet.flush()
