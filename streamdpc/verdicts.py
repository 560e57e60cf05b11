"""What the detector says of one row, and of many."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamdpc._compile import Array
from streamdpc.incidents import Incident


@dataclass(frozen=True)
class Verdict:
    """What `DPCDetector.explain_one` says of a row.

    Attributes
    ----------
    score
        In [0, 1]. Above 0.5 is an alarm.
    is_anomaly
        Whether the row is an alarm.
    reconstruction_error
        The sum of squared residuals, in the data's units.
    status
        ``warming_up``, ``normal``, ``anomaly``, ``shifted`` or ``rebaselined``.
    reconstruction
        Each modelled channel's value as the components rebuild it. Empty in warm-up.
    contributions
        Each channel's share of the blame. They sum to 1. Empty in warm-up.
    reason
        On an alarm, the name of the check that raised it. Otherwise None.
    expected
        What each modelled channel should read, in its own units and free of the fault.
    incident
        On an alarm, the id of the incident that it belongs to. Otherwise None.
    severity
        On an alarm, that incident's as of this row: ``minor`` or ``major``. Otherwise None.
    """

    score: float
    is_anomaly: bool
    reconstruction_error: float
    status: str
    reconstruction: dict[Hashable, float]
    contributions: dict[Hashable, float]
    reason: str | None = None
    expected: dict[Hashable, float] = field(default_factory=dict)
    incident: str | None = None
    severity: str | None = None


@dataclass(frozen=True, eq=False)
class Verdicts:
    """What `DPCDetector.process_many` says of its rows: an array for each field of `Verdict`.

    ``contributions`` and ``expected`` have the input's shape, with columns named by ``channels``.
    On rows that are not alarms the one is zero and the other NaN. ``incidents`` has those that
    closed in these rows, then any that is still open. ``times`` are the rows' times as given.
    """

    score: Array
    is_anomaly: NDArray[np.bool_]
    reconstruction_error: Array
    status: NDArray[np.object_]
    contributions: Array
    channels: list[Hashable]
    reason: NDArray[np.object_] = field(default_factory=lambda: np.empty(0, object))
    expected: Array = field(default_factory=lambda: np.empty((0, 0)))
    incident: NDArray[np.object_] = field(default_factory=lambda: np.empty(0, object))
    incidents: list[Incident] = field(default_factory=list)
    times: Any = None
    severity: NDArray[np.object_] = field(default_factory=lambda: np.empty(0, object))

    def __len__(self) -> int:
        return len(self.score)

    def to_frame(self) -> Any:
        """Return a pandas frame, indexed by any times. An alarm's row has its top channel."""
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("to_frame needs pandas: pip install pandas") from None
        names = ("score", "is_anomaly", "reconstruction_error", "status", "reason", "incident")
        channel, rows = np.full(len(self), None, object), np.flatnonzero(self.is_anomaly)
        if len(rows):
            top = self.contributions[rows].argmax(axis=1)
            channel[rows] = np.fromiter(self.channels, object)[top]
        columns = {name: getattr(self, name) for name in names} | {"top_channel": channel}
        columns["severity"] = self.severity if len(self.severity) else None
        return pd.DataFrame(columns, None if self.times is None else pd.Index(self.times))
