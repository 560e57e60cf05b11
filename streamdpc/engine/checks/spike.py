"""Is this row rebuilt badly?"""

from typing import ClassVar

from streamdpc.engine.checks.base import Check, Tail
from streamdpc.engine.model.model import Model


class Spike(Check):
    # The squared error of Student's t with 3 degrees of freedom has a tail of slope 2/3. Anything
    # much heavier has no variance.
    tail: ClassVar[Tail | None] = Tail(weight=0.7, fraction=0.05, steepest=0.7, span=1)
    is_sudden: ClassVar[bool] = True

    def measure(self, model: Model) -> float:
        return model.surprise * model.scaling.excess**2
