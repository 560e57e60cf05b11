"""The errors that connectors raise."""


class BadRecord(ValueError):
    """One message or line cannot be used. Those around it can."""


class InputError(ValueError):
    """The input as a whole cannot be read as asked."""


class WorkerError(RuntimeError):
    """The worker cannot go on. The message is one line that says why."""
