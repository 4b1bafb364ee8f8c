"""Collect and hold what the readers tell the data's owner. None of it is private."""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Final, SupportsInt

import attrs

EMPTY: Final = "trajectories without a usable point"
"""The report gives this reason for dropping a trajectory that has no valid point."""
MALFORMED: Final = "malformed records"
"""The report gives this reason for dropping a record that cannot be parsed."""


@attrs.frozen(kw_only=True)
class Report:
    """A report says how an input was understood. Its facts are exact, so do not publish them.

    Attributes:
        trajectories: This many trajectories have at least one point.
        points: Those trajectories have this many points.
        users: The input has this many distinct users. It is None if the input names none.
        user_column: The users came from this column or name, if from any.
        trajectories_in_box: This many trajectories have a point in the box, if one was given.
        points_in_box: This many points are in the box, if one was given.
        planar: This says whether the coordinates were taken as planar and not as degrees.
        formats: This maps each format to its number of files.
        columns: This maps each role to its column, or to its columns in different files.
        guesses: Each of these states a guess, and the option that replaces it.
        dropped: This maps each reason for leaving something out to how much was left out.
        warnings: Each of these is a sign that the input or the box is not what was meant.
    """

    trajectories: int
    points: int
    users: int | None
    user_column: str | None
    trajectories_in_box: int | None
    points_in_box: int | None
    planar: bool
    formats: Mapping[str, int]
    columns: Mapping[str, str]
    guesses: tuple[str, ...]
    dropped: Mapping[str, int]
    warnings: tuple[str, ...]


def quoted(value: object, limit: int = 40) -> str:
    """Return a value from the input in quotes, short and safe to print on one line."""
    text = str(value)
    return repr(text if len(text) <= limit else text[:limit] + "...")


def listed(names: Sequence[str]) -> str:
    """Return the first dozen names of columns, quoted and joined for a message."""
    return ", ".join(quoted(name, 24) for name in names[:12]) + (", ..." if names[12:] else "")


class Notes:
    """This collects what readers guessed, dropped and warned of, for the report on an input.

    All the files of an input, and the threads that parse them, share one.

    Attributes:
        formats: This counts the files of each format.
        dropped: This counts what was left out, by reason.
        guesses: Its keys are the guesses, in the order in which they were first made.
        line_breaks: This says whether any CSV row needs a schema with `line_breaks = true`.
        geometry_formats: The geometries had these forms, of `pairs`, `wkb` and `other`.
    """

    def __init__(self) -> None:
        self.formats: Counter[str] = Counter()
        self.dropped: Counter[str] = Counter()
        self.guesses: dict[str, None] = {}
        self.line_breaks = False
        self.geometry_formats: set[str] = set()
        self._warnings: dict[str, tuple[int, object]] = {}
        self._lock = threading.Lock()

    def guess(self, text: str, option: str) -> None:
        """Record a guess about the input, with the command-line `option` that overrides it."""
        with self._lock:
            self.guesses[f"{text} ({option})"] = None

    def drop(self, reason: str, count: SupportsInt) -> None:
        """Add `count` to the number of points, rows or files that were dropped for `reason`."""
        if count:
            with self._lock:
                self.dropped[reason] += int(count)

    def warn(self, text: str, count: SupportsInt = 1, example: object = "") -> None:
        """Record a warning, unless `count` is zero.

        In the text, `{count}` stands for the sum over all calls, and `{example}` for the first
        example.
        """
        if count:
            with self._lock:
                before, first = self._warnings.get(text, (0, example))
                self._warnings[text] = before + int(count), first

    @property
    def warnings(self) -> tuple[str, ...]:
        """Return the warnings, with their counts and examples filled in."""
        return tuple(
            text.replace("{count}", f"{count:,}").replace("{example}", quoted(example))
            for text, (count, example) in self._warnings.items()
        )
