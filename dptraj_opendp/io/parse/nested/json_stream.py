"""Take a JSON document apart record by record, so that it need not fit in memory."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, Final

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest import text
from dptraj_opendp.io.context import Context
from dptraj_opendp.io.decode.traces import decode
from dptraj_opendp.io.findings import check_size
from dptraj_opendp.io.report import MALFORMED, quoted

DROPPED: Final = object()
"""Stands for a value that did not fit, and has been counted."""

_SPACE: Final = re.compile(r"(?:[\s\x1e]++|//[^\n]*+\n)*+")
_MARK: Final = re.compile(r'\\.|["\[\]{},]', re.DOTALL)


class JsonStream:
    """A cursor in JSON text that comes in blocks."""

    def __init__(self, blocks: Iterator[bytes], context: Context) -> None:
        self._blocks, self._context = blocks, context
        self._text = ""
        self._at = 0
        self._lines_before = 0

    def _more(self) -> bool:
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
        """The next character that is not a space or a comment, or nothing at the end."""
        while True:
            space = _SPACE.match(self._text, self._at)
            self._at = space.end() if space else self._at
            if self._at < len(self._text) or not self._more():
                return self._text[self._at : self._at + 1]

    def skip(self, mark: str) -> bool:
        """Pass over `mark` if it is next."""
        found = self.peek() == mark
        self._at += found
        return found

    def expect(self, mark: str) -> None:
        """Pass over `mark`, which must be next."""
        if not self.skip(mark):
            raise self._malformed(f"expecting {mark!r}", self._at)

    def value(self) -> Any:
        """The next value inside an array or an object, or `DROPPED`."""
        self.peek()
        try:
            return self._decoded()
        except InvalidInput as error:
            self._context.reject(MALFORMED, error)
        self._pass_over()
        return DROPPED

    def _decoded(self) -> Any:
        while True:
            try:
                value, end = decode(self._text, self._at)
            except InvalidInput:
                raise
            except ValueError as error:
                problem, at = (
                    getattr(error, "msg", "a number is too long"),
                    getattr(error, "pos", -1),
                )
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
        """Go to the end of the value by its quotes and brackets alone."""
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

    def items(self, brackets: str) -> Iterator[None]:
        """Stop before each item of the array or object that is next, for the caller to read it."""
        self.expect(brackets[0])
        while not self.skip(brackets[1]):
            yield
            if self.peek() != brackets[1]:
                self.expect(",")

    def _malformed(self, problem: str, at: int) -> InvalidInput:
        line = self._lines_before + self._text.count("\n", 0, at) + 1
        rest = self._text[at : at + 20]
        if not self._text[max(at - 20, 0) : at + 20].isascii():
            problem += "; if it is not UTF-8, give --encoding"
        where = f"at {quoted(rest)}" if rest.strip() else "where it is cut short"
        return InvalidInput(
            f"it is not valid JSON on line {line}, {where} ({problem}): mend or export it again"
        )
