"""All that an engine knows, besides its memory."""

from streamdpc._compile import Array
from streamdpc.engine.checks import Checks
from streamdpc.engine.decisions.learning import Learning
from streamdpc.engine.decisions.lines import Lines
from streamdpc.engine.decisions.ranking import Ranking
from streamdpc.engine.intake.kinds import Intake
from streamdpc.engine.model.model import Model
from streamdpc.engine.structs import Struct, scratch


class State(Struct):
    intake: Intake
    model: Model
    checks: Checks
    lines: Lines
    learning: Learning
    ranking: Ranking

    log_errors: Array = scratch("checks")
    leader: int = scratch()  # these three are the latest row's `Evidence`
    second: int = scratch()
    is_alarm: bool = scratch()
    parts: Array = scratch("channels")  # of the blame
    expected: Array = scratch("channels")  # in the window's units
    is_broken: bool = scratch()  # something that should be finite is not
