"""Take a JSON document apart record by record, so that it need not fit in memory."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Final

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest import text
from dptraj_opendp.io.context import ReadContext
from dptraj_opendp.io.decode.json_shapes import decode
from dptraj_opendp.io.findings import check_size
from dptraj_opendp.io.report import MALFORMED, quoted

DROPPED: Final = object()
"""This stands in for a JSON value that was malformed, and has been counted as dropped."""

_SPACE: Final = re.compile(r"(?:[\s\x1e]++|//[^\n]*+\n)*+")
"""This matches what is skipped between JSON values: spaces, record separators and `//` comments."""
_MARK: Final = re.compile(r'\\.|["\[\]{},]', re.DOTALL)
"""This matches the escapes, quotes, brackets and commas that delimit a malformed JSON value."""


class JsonStream:
    """This reads JSON value by value from blocks of text, without holding the whole document."""

    def __init__(self, blocks: Iterator[bytes], context: ReadContext) -> None:
        self._blocks, self._context = blocks, context
        self._text, self._at, self._lines_before = "", 0, 0

    def _more(self) -> bool:
        """Append more of the file to the buffer of unread JSON, and return False at its end."""
        # A long record is parsed anew after each call, so the text at hand is doubled.
        waiting, blocks = len(self._text) - self._at, []
        wanted = min(waiting, text.MAX_RECORD - waiting)
        for block in self._blocks:
            blocks.append(block)
            if (wanted := wanted - len(block)) < 0:
                break
        if not blocks:
            return False
        self._lines_before += self._text.count("\n", 0, self._at)
        self._text, self._at = self._text[self._at :] + b"".join(blocks).decode(), 0
        return True

    def peek(self) -> str:
        """Move past spaces and comments, and return the next character, or `""` at the end."""
        while True:
            space = _SPACE.match(self._text, self._at)
            self._at = space.end() if space else self._at
            if self._at < len(self._text) or not self._more():
                return self._text[self._at : self._at + 1]

    def _skip(self, mark: str) -> bool:
        """Move past the character `mark` if it is next, and return whether it was."""
        found = self.peek() == mark
        self._at += found
        return found

    def _expect(self, mark: str) -> None:
        """Move past the character `mark`, or refuse the text if something else is next."""
        if not self._skip(mark):
            raise self._malformed(f"expecting {mark!r}", self._at)

    def value(self) -> object:
        """Return the next value inside an array or an object, or `DROPPED` if it is malformed."""
        self.peek()
        try:
            return self._decoded()
        except InvalidInput as error:
            self._context.reject(MALFORMED, error)
        self._pass_over()
        return DROPPED

    def _decoded(self) -> object:
        """Decode the next JSON value, and read more of the file for as long as it is cut short."""
        while True:
            try:
                value, end = decode(self._text, self._at)
            except InvalidInput:
                raise
            except ValueError as error:
                problem = getattr(error, "msg", "a number is too long")
                at = getattr(error, "pos", -1)
                cut = at < 0 or at > len(self._text) - 20 or "Unterminated" in problem
                check_size(len(self._text) - self._at if cut else 0, "a JSON record")
                if not (cut and self._more()):
                    raise self._malformed(problem.lower(), max(at, self._at)) from None
            else:
                # A number at the end of a block may go on in the next.
                open_ended = isinstance(value, int | float) and end > len(self._text) - 3
                if not (open_ended and self._more()):
                    self._at = end
                    return value

    def _pass_over(self) -> None:
        """Move to the end of a malformed value, going by its quotes and brackets alone."""
        depth, in_string = 0, False
        while True:
            for mark in _MARK.finditer(self._text, self._at):
                if not in_string and not depth and mark[0] in ",]}":
                    self._at = mark.start()
                    return
                self._at = mark.end()
                in_string ^= mark[0] == '"'
                depth += 0 if in_string else (mark[0] in "[{") - (mark[0] in "]}")
            self._at = max(self._at, len(self._text) - 1)  # That may be half of an escape.
            if not self._more():
                raise self._malformed("a quote or a bracket is never closed", len(self._text))

    def array(self) -> Iterator[object]:
        """Yield each item of the JSON array at the cursor, or `DROPPED` for a malformed one."""
        return (self.value() for _ in self._items("[", "]"))

    def object_keys(self) -> Iterator[str]:
        """Yield each key of the JSON object at the cursor. The caller must then read its value."""
        for _ in self._items("{", "}"):
            key = str(self.value())
            self._expect(":")
            yield key

    def _items(self, opening: str, closing: str) -> Iterator[None]:
        """Step through a JSON array or object, and yield whenever the cursor is at an item.

        The caller reads each item. This method consumes the two brackets and the commas.
        """
        self._expect(opening)
        while not self._skip(closing):
            yield
            if self.peek() != closing:
                self._expect(",")

    def _malformed(self, problem: str, at: int) -> InvalidInput:
        """Return the error for invalid JSON at position `at`, with its line and its text."""
        line = self._lines_before + self._text.count("\n", 0, at) + 1
        rest = self._text[at : at + 20]
        if not self._text[max(at - 20, 0) : at + 20].isascii():
            problem += "; if it is not UTF-8, give --encoding"
        where = f"at {quoted(rest)}" if rest.strip() else "where it is cut short"
        return InvalidInput(
            f"it is not valid JSON on line {line}, {where} ({problem}): mend or export it again"
        )
