"""The lines at the top of a text table."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from typing import Final

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.io.limits import MAX_COLUMNS
from dptraj_opendp.io.schema.value import Schema

_QUOTED: Final = re.compile(r'"[^"]*"')
# A heading may be wrapped inside its quotes.
_WRAPPED: Final = rb'(?<![^,;\t|\n])"[^"\n]{0,80}\n[^"]{0,80}"(?=[,;\t|\n])'
LINE: Final = re.compile(rb'(?:[^"\n]++|"[^"\n]*+"|%b|")*+\n' % _WRAPPED)


def read_heading(blocks: Iterator[bytes], schema: Schema) -> tuple[list[str] | None, bytes]:
    """The columns' names, or None if there is no table, and what is left of their block."""
    skip = schema.skip_rows
    if not skip and not schema.header:
        return list(schema.names), b""
    for block in blocks:
        for line in () if not skip and block.isspace() else LINE.finditer(block):
            if skip:
                skip -= 1
                if not skip and not schema.header:
                    return list(schema.names), block[line.end() :]
            elif any(names := cells(shortened(line[0]), schema.delimiter)):
                return distinct([""] * schema.row_names + names), block[line.end() :]
    return None, b""


def shortened(line: bytes) -> str:
    """A line without the bulk of long cells, such as whole trips, whose start tells enough."""
    text = line[:-1][: 2**21].decode(errors="ignore").replace("\x00", "").replace("\n", " ")
    text = _QUOTED.sub(lambda m: m[0] if len(m[0]) < 300 else m[0][:40] + '"', text)
    return text[: 2**17 - 1]  # The csv module refuses a longer field.


def cells(line: str, delimiter: str) -> list[str]:
    """The fields of one line, without the spaces around them."""
    if line.startswith("#") and delimiter not in line:
        delimiter = " "  # A comment may list the names of any table.
    if delimiter == " ":
        # numpy writes its header as a comment.
        line = line.replace("\t", " ").strip().removeprefix("# ")
    fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [field.strip() for field in fields[: MAX_COLUMNS + 1]]


def distinct(names: list[str]) -> list[str]:
    """Names for empty and repeated headings. A repeat is still recognised as its original is."""
    if len(names) > MAX_COLUMNS:
        raise InvalidInput(f"it has more than the limit of {MAX_COLUMNS:,} columns: export fewer")
    seen: dict[str, None] = {}
    for position, name in enumerate(names, 1):
        name = name or f"column {position}"
        while name in seen:
            name = f"{name} ({position})"
        seen[name] = None
    return list(seen)
