"""All that an engine knows, besides its window and its past errors."""

from streamdpc._compile import Array
from streamdpc.engine.checks import Checks
from streamdpc.engine.decisions.learning import Learning
from streamdpc.engine.decisions.lines import Lines
from streamdpc.engine.decisions.visits import Visit
from streamdpc.engine.intake.kinds import Intake
from streamdpc.engine.model.model import Model
from streamdpc.engine.structs import Struct, scratch


class State(Struct):
    intake: Intake
    model: Model
    checks: Checks
    lines: Lines
    learning: Learning
    visit: Visit

    log_errors: Array = scratch("checks")
    parts: Array = scratch("channels")  # of the blame
    expected: Array = scratch("channels")
    is_broken: bool = scratch()  # something that should be finite is not
    is_replay: bool = scratch()  # the rows have been through the intake before
