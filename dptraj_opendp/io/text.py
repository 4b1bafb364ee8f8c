"""Decode the text of files that may declare their own encoding, for the untrusted readers."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from typing import Final

import polars as pl

from dptraj_opendp.ingest.files import Source
from dptraj_opendp.ingest.text import decoded, without_empty_lines
from dptraj_opendp.io.context import ReadContext
from dptraj_opendp.io.schema.value import OWN_ENCODING, is_text_encoding

_UNICODE: Final = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
"""These encodings are recognised by a byte-order mark, beside UTF-8."""
_MARKS: Final = {"\ufeff".encode(name): name for name in _UNICODE} | {codecs.BOM_UTF8: None}
"""This maps each byte-order mark to its encoding, or to None for UTF-8.

UTF-32 comes first, since its little-endian mark starts like that of UTF-16.
"""
_XML: Final = re.compile(rb"\s*<(?:\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)|[^\0])")
"""This matches the start of XML, and captures any encoding that it declares."""
_FENCE: Final = re.compile(rb"\s*```\w*\n")
"""This matches the opening of a Markdown code block, which pasted text may start with."""


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a file's first bytes show or declare, or None for UTF-8.

    It goes by a byte-order mark, an XML declaration, or the zero bytes that UTF-16 has in ASCII
    text.
    """
    if head.startswith(tuple(_MARKS)):
        return next(name for mark, name in _MARKS.items() if head.startswith(mark))
    if xml := _XML.match(head):
        name = (xml[1] or b"utf-8").decode()
        return name if not name.lower().startswith("utf") and is_text_encoding(name) else None
    if b"\0" not in head:
        return None
    even, odd = head[0:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > min(len(head), 400) / 4 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def text_blocks(source: Source, context: ReadContext) -> Iterator[bytes]:
    """Yield a file's text as UTF-8, in blocks that may end between any two characters."""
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
    """Return the lines of a block that are not blank, without the spaces around them."""
    lines = pl.Series([without_empty_lines(block).decode()]).str.split("\n").explode()
    return lines.str.strip_chars().replace("", None).drop_nulls()
