"""Check what `DPC` and `SDPC` are given."""

from numbers import Real
from typing import Any, Literal

import numpy as np

from streamdpc._compile import Array
from streamdpc._frames import as_matrix
from streamdpc._validation import whole, whole_or_auto
from streamdpc.decomposition.selection import CRITERIA, Plan


def checked_plan(given: Any, n: int, m: int) -> Plan:
    """Read an estimator's arguments, for a panel of ``n`` rows by ``m`` channels."""
    if n < 3:
        raise ValueError(f"a fit needs at least 3 rows, not {n}")
    n_components = whole_or_auto("n_components", given.n_components, 1, m)
    n_lags: int | list[int] | Literal["auto"]
    if isinstance(given.n_lags, (list, tuple, np.ndarray)):
        n_lags = [whole("n_lags", k, 0) for k in given.n_lags]
        if len(n_lags) != n_components:
            raise ValueError(f"n_lags lists {len(n_lags)} components, not {n_components!r}")
    else:
        n_lags = whole_or_auto("n_lags", given.n_lags, 0)
    if n_lags != "auto" and (most := np.max(n_lags)) + 3 > n:
        raise ValueError(f"n_lags={most} needs at least {most + 3} rows, and there are {n}")
    if given.criterion not in CRITERIA:
        raise ValueError(f"criterion must be one of {CRITERIA}, not {given.criterion!r}")
    return Plan(
        n_components=n_components,
        n_lags=n_lags,
        max_components=min(whole("max_components", given.max_components, 1), m),
        max_lags=min(whole("max_lags", given.max_lags, 0), (n - 3) // 2),
        criterion=given.criterion,
        tol=_share("tol", given.tol),
        max_iter=whole("max_iter", given.max_iter, 1),
        explained=_share("explained", given.explained),
        min_gain=_share("min_gain", given.min_gain),
    )


def finite_panel(Z: Any) -> tuple[Array, list[Any]]:
    panel, channels = as_matrix(Z)
    if not panel.size:
        raise ValueError(f"the panel is empty: its shape is {panel.shape}")
    for t, j in np.argwhere(np.abs(panel) >= 1e150)[:1]:
        raise ValueError(
            f"row {t} of channel {channels[j]!r} holds {panel[t, j]}, too large to fit"
        )
    return panel, channels


def _share(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a number from 0 to 1, not {value!r}")
    return float(value)


def checked_starts(factors: Any, plan: Plan, n: int) -> list[Array]:
    if plan.n_components == "auto" or plan.n_lags == "auto":
        raise ValueError("initial_factors needs numbers for n_components and n_lags, not 'auto'")
    lags = [plan.n_lags] * plan.n_components if isinstance(plan.n_lags, int) else plan.n_lags
    factors = [factors] if np.ndim(factors[0]) == 0 else factors
    starts = [np.array(f, dtype=np.float64) for f in factors]
    wanted, given = [(n + k,) for k in lags], [f.shape for f in starts]
    if given != wanted:
        raise ValueError(f"initial_factors must have the shapes {wanted}, not {given}")
    if not all(np.isfinite(f).all() and np.ptp(f) > 0 for f in starts):
        raise ValueError("each of initial_factors must be finite, and not constant")
    return starts
