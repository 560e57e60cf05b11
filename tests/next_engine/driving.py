"""Drive an engine with no detector around it."""

import numpy as np

from streamdpc.next_engine.feed import ALARMS, Feed
from streamdpc.next_engine.settings import Settings


def fresh(**settings):
    return Feed(Settings(**settings))


def process(feed, X, keys=None, explains=ALARMS, is_history=False):
    """Return the notes, the shares and the expected readings of rows that have no time."""
    keys = list(keys or range(X.shape[1]))
    return feed.process(np.array(X, float), keys, np.full(len(X), np.inf), explains, is_history)


def notes(X, **settings):
    return process(fresh(**settings), X)[0]


def one_by_one(feed, rows):
    scores = []
    for x in rows:
        scores.append(feed.judge(x))
        feed.learn_judged(x, None)
    return np.array(scores)


def reopened(feed):
    return Feed.from_bytes(feed.to_bytes({}, {}))[0]
