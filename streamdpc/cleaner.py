"""The river transformer that cleans rows."""

from typing import Any

from river import base

from streamdpc._archive import pack, unpack
from streamdpc.detector import DPCDetector
from streamdpc.estimates.repairs import Repairs


class DPCCleaner(base.Transformer):
    """Hand on each row with its missing and faulty readings replaced by what they should have read.

    A reading is faulty if the detector alarms on that channel alone, and it is stuck or far from
    what the other channels and its own last good readings call for. Every other reading is
    untouched, and so is a change in the whole process. In warm-up, a missing reading gets the last.

    Parameters
    ----------
    detector
        A `DPCDetector`, whose settings are used. It is not changed.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> cleaner = DPCCleaner()
    >>> for load, noise in zip(rng.normal(size=500), 0.01 * rng.normal(size=(500, 3))):
    ...     cleaner.learn_one(dict(zip(["flow", "power", "heat"], load + noise)))
    >>> row = cleaner.transform_one({"flow": 9.0, "power": 1.0, "heat": 1.0})
    >>> round(row["flow"], 1), row["power"]
    (1.0, 1.0)
    """

    def __init__(self, detector: DPCDetector | None = None) -> None:
        if not isinstance(detector, DPCDetector | None):
            raise TypeError(f"detector must be a DPCDetector, not {detector!r:.60}")
        self.detector = detector
        self._feed = (detector or DPCDetector()).clone()._feed
        self._repairs = Repairs()
        self._learnt: tuple[dict[Any, Any], dict[Any, float]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        values, arrays = self._repairs.capture()  # its keys go beside it: they may be anything
        return vars(self) | {"_repairs": (values, pack("repairs", {}, arrays))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        values, data = state["_repairs"]
        vars(self).update(state, _repairs=Repairs.restore(values, unpack("repairs", data)[1]))

    def learn_one(self, x: dict[Any, Any], t: Any = None) -> None:
        """Take in the next row, as it was read."""
        repair = self._repairs.propose(self._feed, x, t)
        self._repairs.keep(repair, self._feed, x)
        self._feed.learn_judged(x, t)
        self._learnt = dict(x), repair.readings if repair else {}

    def transform_one(self, x: dict[Any, Any], t: Any = None) -> dict[Any, Any]:
        """Return ``x`` cleaned, as the next row.

        A pipeline transforms a row again just after learning it. That is still the same row, and
        it gets the same replacements.
        """
        if self._learnt and x == self._learnt[0]:
            return x | self._learnt[1]
        repair = self._repairs.propose(self._feed, x, t)
        return x | (repair.readings if repair else {})
