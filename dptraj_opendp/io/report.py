"""What a reader tells the data's owner. None of it is private."""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Final, SupportsInt

import attrs

EMPTY: Final = "trajectories without a usable point"
MALFORMED: Final = "malformed records"


@attrs.frozen(kw_only=True)
class Report:
    """How an input was understood. These are exact facts about the data: do not publish them.

    Attributes:
        trajectories: The number of trajectories with at least one point.
        points: The number of their points.
        users: The number of distinct users, or None if the input names none.
        user_column: Where the users came from, or None.
        trajectories_in_box: Trajectories with a point in the box, or None without a box.
        points_in_box: Points in the box, or None without a box.
        planar: Whether the coordinates were taken as planar and not as degrees.
        formats: The number of files of each format.
        columns: The column, or columns in different files, that served each role.
        guesses: Each guess, with the option that pins it.
        dropped: How much was left out, by reason.
        warnings: Signs that the input or the box is not what was meant.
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
    """A value from the input, short and safe to print on one line."""
    text = str(value)
    return repr(text if len(text) <= limit else text[:limit] + "...")


def listed(names: Sequence[str]) -> str:
    """Column names for a message."""
    return ", ".join(quoted(name, 24) for name in names[:12]) + (", ..." if names[12:] else "")


class Notes:
    """Collects the makings of a report from any number of files and threads."""

    def __init__(self) -> None:
        self.formats: Counter[str] = Counter()
        self.dropped: Counter[str] = Counter()
        self.guesses: dict[str, None] = {}
        self.line_breaks = False
        self.geometry_formats: set[str] = set()
        self._columns: dict[str, dict[str, None]] = {}
        self._warnings: dict[str, tuple[int, object]] = {}
        self._lock = threading.Lock()

    def guess(self, text: str, option: str) -> None:
        """Record a guess, and the option that pins it."""
        with self._lock:
            self.guesses[f"{text} ({option})"] = None

    def column(self, role: str, name: str) -> None:
        """Record that the column `name` serves `role`."""
        with self._lock:
            self._columns.setdefault(role, {})[name] = None

    def drop(self, reason: str, count: SupportsInt) -> None:
        """Count what was left out."""
        if count:
            with self._lock:
                self.dropped[reason] += int(count)

    def warn(self, text: str, count: SupportsInt = 1, example: object = "") -> None:
        """Record a warning. `{count}` in it adds up over calls, and `{example}` is the first."""
        if count:
            with self._lock:
                before, first = self._warnings.get(text, (0, example))
                self._warnings[text] = before + int(count), first

    @property
    def columns(self) -> dict[str, str]:
        """The columns that served each role."""
        return {role: ", ".join(names) for role, names in self._columns.items()}

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings, with their counts and examples filled in."""
        return tuple(
            text.replace("{count}", f"{count:,}").replace("{example}", quoted(example))
            for text, (count, example) in self._warnings.items()
        )
