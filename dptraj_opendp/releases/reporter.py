"""Tell the data's owner how a release goes. None of that is differentially private."""

from __future__ import annotations

import inspect
import warnings
from contextlib import AbstractContextManager, nullcontext

from dptraj_opendp.io import Report


class Reporter:
    """A reporter gives a release's messages to the caller as Python's warnings.

    The command line overrides it to print them instead.
    """

    def working(self) -> AbstractContextManager[None]:
        """Return a context manager to surround each stretch of work that reports progress."""
        return nullcontext()

    def read(self, report: Report) -> None:
        """Issue each warning in `report`, which tells how the input was read."""
        for message in report.warnings:
            self.warn(message)

    def say(self, message: str) -> None:
        """Show a note that is not a warning. This class ignores it, and the command prints it."""

    def warn(self, message: str, category: type[Warning] = UserWarning) -> None:
        """Issue a Python warning that points at the caller's own line, outside this package."""
        level, frame = 1, inspect.currentframe()
        while frame and frame.f_globals.get("__name__", "").startswith("dptraj_opendp."):
            level, frame = level + 1, frame.f_back
        warnings.warn(message, category, stacklevel=level)
