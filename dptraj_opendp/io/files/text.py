"""Turn a file's bytes into UTF-8 with Unix line ends: the one place that decodes input."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable, Iterator
from typing import Final

import numpy as np
import polars as pl

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.io import limits
from dptraj_opendp.io.files.sources import Source
from dptraj_opendp.io.pieces import TOO_LARGE, Context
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
_WINDOWS: Final = np.array(
    [ord(bytes([byte]).decode("cp1252", "ignore") or chr(byte)) for byte in range(256)], "<u4"
)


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
    blocks = _plain(_decoded(source, context))
    block = next(blocks, b"")
    if fence := _FENCE.match(block):  # Text that was copied from a chat or a wiki.
        block = block[fence.end() :]
        for following in blocks:
            yield block
            block = following
        block = re.sub(rb"\n```\s*\Z", b"\n", block)
    yield block
    yield from blocks


def _plain(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """One kind of line end, and no byte-order mark, wherever in the file a record stands."""
    after_return = False
    for block in filter(None, blocks):
        block, after_return = block.removeprefix(b"\n" * after_return), block.endswith(b"\r")
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        yield block.replace(codecs.BOM_UTF8, b"") if b"\xef" in block else block


def _decoded(source: Source, context: Context) -> Iterator[bytes]:
    encoding, errors = context.schema.encoding, "backslashreplace" if context.pinned else "strict"
    if encoding is None and context.schema.format in OWN_ENCODING:
        encoding = marked_encoding(source.head)
    if encoding is None or (context.pinned and codecs.lookup(encoding).name.startswith("utf-8")):
        encoding, errors = "utf-8", "surrogateescape"
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    try:
        for block in source.blocks():
            plain = encoding == "utf-8" and not decoder.getstate()[0] and block.isascii()
            yield block if plain else _encoded(decoder.decode(block), context)
        yield _encoded(decoder.decode(b"", final=True), context)
    except UnicodeError as error:
        raise InvalidInput(
            f"it is not whole {encoding} text ({getattr(error, 'reason', error)}): "
            "name its encoding with --encoding"
        ) from None


def _encoded(text: str, context: Context) -> bytes:
    """UTF-8 in which each stray byte is a letter of its own, so that different ids stay so."""
    try:
        return text.encode()
    except UnicodeEncodeError:
        context.notes.guess("bytes that are not UTF-8 are cp1252", "--encoding")
    codes = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), "<u4").copy()
    stray = codes >> 8 == 0xDC
    codes[stray] = _WINDOWS[codes[stray] & 0xFF]
    return codes.tobytes().decode("utf-32-le").encode()


def whole_lines(source: Source, context: Context) -> Iterator[bytes]:
    """The file's text in blocks that each end with a line end."""
    return whole_records(text_blocks(source, context), b"\n", "a line", context)


def whole_records(
    blocks: Iterable[bytes], end: bytes, what: str, context: Context
) -> Iterator[bytes]:
    """The same text in blocks that each end with the byte `end`, or else with the last line.

    Only a record that spans blocks can be past a limit. It is emptied, but for one quotation mark
    if it had an odd number, so that the quotes after it mean what they did.
    """
    ready, rest, too_large = b"", b"", False
    for block in blocks:
        last = block.rfind(end) + 1
        first = block.find(end) if last else len(block)
        if too_large or len(rest) + first > min(limits.MAX_RECORD, limits.MAX_QUOTES):
            rest, block, last = rest + block[:first], block[first:], max(last - first, 0)
            quotes = rest.count(b'"')
            try:
                limits.check_record(len(rest), what, quotes)
            except InvalidInput as error:
                context.misfit(TOO_LARGE, error, not too_large)
                too_large = True
            rest = b'"' * (quotes % 2) if too_large else rest
        if last:
            if ready:
                yield ready
            ready = b"".join((rest, memoryview(block)[:last])) if rest else block[:last]
            rest, too_large = block[last:], False
        else:
            rest += block
    rest += b"\n" * bool(rest)
    yield from filter(None, [ready + rest] if len(rest) < limits.MAX_RECORD / 4 else [ready, rest])


def without_empty_lines(block: bytes) -> bytes:
    """Thin out empty lines if they are many: each takes one byte here, but dozens as a row."""
    many = np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")) > len(block) / 8
    while many and b"\n\n" in block:
        block = block.replace(b"\n\n", b"\n")
    return block


def split_lines(block: bytes) -> pl.Series:
    """The lines of a block that are not blank, without the spaces around them."""
    lines = (
        pl.Series([without_empty_lines(block).decode()]).str.split("\n").explode().str.strip_chars()
    )
    return lines.filter(lines != "")
