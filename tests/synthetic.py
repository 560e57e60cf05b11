"""Seeded feeds with a known structure."""

import numpy as np
from scipy.signal import lfilter

NOISE = 0.3


def leads(factor, k):
    n = len(factor) - k
    return np.column_stack([factor[i : i + n] for i in range(k + 1)])


def ar_factor(rng, n, phi=0.8):
    return lfilter([np.sqrt(1 - phi**2) or 0.5], [1, -phi], rng.normal(size=n))


def panel(seed, n, m, k=2, phi=0.8, noise=NOISE, heavy=False):
    """An autoregressive factor at k + 1 leads, plus noise."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(k + 1, m))
    errors = rng.standard_t(3, size=(n, m)) if heavy else rng.normal(size=(n, m))
    return leads(ar_factor(rng, n + k, phi), k) @ loadings + noise * errors


def turning(seed, n, m):
    """Loadings that turn through a right angle over the feed."""
    rng = np.random.default_rng(seed)
    f = leads(ar_factor(rng, n + 2), 2)
    angle = np.linspace(0, np.pi / 2, n)[:, None]
    before, after = rng.normal(size=(2, 3, m))
    return (
        np.cos(angle) * (f @ before) + np.sin(angle) * (f @ after) + NOISE * rng.normal(size=(n, m))
    )


def eventful(seed=0, n=1500, m=5):
    """A feed with a spike, gaps, a passing fault, a late channel and a lasting step."""
    X = panel(seed, n, m)
    X[450, 1] += 30
    X[500:520:3, 2] = np.nan
    X[560, 0] = np.inf
    X[600:680, 3] += 8
    X[:380, 4] = np.nan
    X[900:, 0] += 15
    return X


def rows(X, names=None):
    names = names or range(X.shape[1])
    return [dict(zip(names, row, strict=True)) for row in X.tolist()]


def verdicts(detector, feed):
    out = []
    for x in feed:
        out.append(detector.explain_one(x))
        detector.learn_one(x)
    return out


def scores(detector, feed):
    return [verdict.score for verdict in verdicts(detector, feed)]
