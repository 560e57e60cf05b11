"""One page that shows a run, and works offline. It is internal: the command line writes it."""

from streamdpc.report.page import Report

__all__ = ["Report"]
