"""What a record may be, and the error for one that is not."""

MAX_RECORD_BYTES = 512 * 1024  # a message's value, or a line of a file
MAX_LABEL = 4096  # a stream's key, or a channel's name
MAX_DEPTH = 32
MAX_FIELDS = 2000  # the detector's own limit on channels


class BadRecord(ValueError):
    """One message or line cannot be used. Those around it can."""


class InputError(ValueError):
    """The input as a whole cannot be read as asked."""
