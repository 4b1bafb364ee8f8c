"""Text for the readers outside the trusted folder, whose files may declare their own encoding."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from typing import Final

import polars as pl

from dptraj_opendp.ingest.files import Source
from dptraj_opendp.ingest.text import decoded, without_empty_lines
from dptraj_opendp.io.context import Context
from dptraj_opendp.io.schema.value import OWN_ENCODING, is_text_encoding

_MARKS: Final = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DECLARED: Final = re.compile(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)")
_FENCE: Final = re.compile(rb"\s*```\w*\n")


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's start shows or declares. None is UTF-8 with any stray bytes."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return None if name == "utf-8" else name
    if re.match(rb"\s*<[^\0]", head):
        name = declared[1].decode() if (declared := _DECLARED.match(head)) else "utf-8"
        return name if not name.lower().startswith("utf") and is_text_encoding(name) else None
    even, odd = head[0:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > min(len(head), 400) / 4 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def text_blocks(source: Source, context: Context) -> Iterator[bytes]:
    """The file as UTF-8 in blocks that end anywhere between characters."""
    encoding = context.schema.encoding
    if encoding is None and context.schema.format in OWN_ENCODING:
        encoding = marked_encoding(source.head)
    blocks = decoded(source, encoding, context)
    block = next(blocks, b"")
    if fence := _FENCE.match(block):  # Text that was copied from a chat or a wiki.
        block = block[fence.end() :]
        for following in blocks:
            yield block
            block = following
        block = re.sub(rb"\n```\s*\Z", b"\n", block)
    yield block
    yield from blocks


def split_lines(block: bytes) -> pl.Series:
    """The lines of a block that are not blank, without the spaces around them."""
    lines = (
        pl.Series([without_empty_lines(block).decode()]).str.split("\n").explode().str.strip_chars()
    )
    return lines.filter(lines != "")
