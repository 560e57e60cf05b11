"""The shape of every check."""

from typing import ClassVar, NamedTuple

from streamdpc._compile import Array
from streamdpc.engine.lowering import compiled_method
from streamdpc.engine.model.faults import explain_surprise
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.refit import Past
from streamdpc.engine.structs import Struct, fitted


class Tail(NamedTuple):
    """How a check's lines are read off its past errors.

    The defaults suit a running mean: neighbouring rows say much the same, and false alarms come
    in runs.
    """

    weight: float = 0.1  # its part of the false alarms, beside the other checks' weights
    fraction: float = 0.1  # the top share of the errors to which the tail is fitted
    steepest: float = 1.0  # a heavier tail than this is made of events, not of noise
    span: float = 10.0  # the rows that it takes to have an error that says something new
    least: float = 1e-12  # a smaller error is never suspect, however steady the stream has been


class Check(Struct):
    """One question about a row. Its name, and an alarm's reason, is its class's in lower case.

    A subclass declares its state as fields: see `structs`. `measure` and `blame` are compiled,
    so they use loops and make no arrays. They read the model, and write only their own fields.
    """

    # With None the line is not read off past errors: it is at an error of 1.
    tail: ClassVar[Tail | None] = Tail()
    # A sudden check reports events and not states. Its alarms take the top of the scale.
    is_sudden: ClassVar[bool] = False
    say: ClassVar[float] = 1.0  # its weight in the mean that ranks rows
    may_hold: ClassVar[bool] = True  # its suspicions keep rows out of the window
    # A feed of nothing but prices has spells and trends as a matter of course.
    suits_prices: ClassVar[bool] = True

    is_on: bool = fitted()
    # A running mean should stop here, a little over the lines, so that it falls back as soon
    # after a huge fault as after a small one.
    ceiling: float = fitted()

    def refit(self, model: Model, past: Past, afresh: bool) -> None:
        """Follow a new model, which is fitted ``afresh`` at the start and on a new baseline.

        The fields still hold their old values, with any new channel's at zero.
        """

    @compiled_method
    def measure(self, model: Model) -> float:
        """Take in the row that the model has just followed, and return its error.

        That is a square, near 1 on a normal row, since lines are read off its spread. Return 0
        only if the check cannot judge the row.
        """
        raise NotImplementedError

    @compiled_method
    def blame(self, model: Model, out: Array) -> None:
        """Fill ``out`` with each channel's part in the latest error, on any scale."""
        explain_surprise(model, out)
