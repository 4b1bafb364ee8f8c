"""Turn a file's bytes into UTF-8 with Unix line ends: the one place that decodes input."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable, Iterator
from typing import Final

import numpy as np
import polars as pl

from dptraj_opendp.errors import InvalidInput
from dptraj_opendp.io.limits import check_record
from dptraj_opendp.io.options import is_text_encoding
from dptraj_opendp.io.pieces import Context
from dptraj_opendp.io.sources import Source

_MARKS: Final = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DECLARED: Final = re.compile(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)")
_FENCE: Final = re.compile(rb"\A\s*```\w*\n|\n```\s*\Z")
_WINDOWS: Final = np.array(
    [ord(bytes([byte]).decode("cp1252", "ignore") or chr(byte)) for byte in range(256)], "<u4"
)


def _encoding(head: bytes, pinned: str | None) -> str | None:
    """The encoding that is pinned, marked or declared. None is UTF-8 with any stray bytes."""
    if pinned is not None:
        return pinned
    for mark, name in _MARKS:
        if head.startswith(mark):
            return None if name == "utf-8" else name
    even, odd = head[0:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > min(len(head), 400) / 4 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    if declared := _DECLARED.match(head):
        name = declared[1].decode()
        if not name.lower().startswith("utf") and is_text_encoding(name):
            return name
    return None


def opening(source: Source, context: Context) -> str:
    """The first characters of the file, to tell its format by."""
    encoding = _encoding(source.head, context.options.encoding) or "utf-8"
    text = source.head.decode(encoding, "replace").lstrip("\ufeff")
    return re.sub(r"\A\s*(?:```\w*|//.*(?=\s*[{\[]))", "", text).lstrip()


def text_blocks(source: Source, context: Context) -> Iterator[bytes]:
    """The file as UTF-8 in blocks that end anywhere between characters."""
    blocks = (
        block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block
        for block in _decoded(source, context)
    )
    block = next(blocks, b"").removeprefix(codecs.BOM_UTF8)
    fenced = block[:100].lstrip().startswith(b"```")
    if fenced:
        block = _FENCE.sub(b"", block)
    yield block
    for block in blocks:
        yield _FENCE.sub(b"", block) if fenced else block


def _decoded(source: Source, context: Context) -> Iterator[bytes]:
    encoding = _encoding(source.head, context.options.encoding)
    if encoding is not None and context.options.encoding is None:
        context.notes.guess(f"the text is {encoding}", "--encoding")
    errors = "strict" if encoding else "surrogateescape"
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")(errors)
    try:
        for block in source.blocks():
            plain = encoding is None and not decoder.getstate()[0] and block.isascii()
            yield block if plain else _encoded(decoder.decode(block), context)
        if rest := decoder.decode(b"", final=True):
            yield _encoded(rest, context)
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


def whole_lines(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """The same text in blocks that each end with a line end."""
    ready, rest = b"", b""
    for block in blocks:
        end = block.rfind(b"\n") + 1
        first = block.find(b"\n") if end else len(block)
        check_record(len(rest) + first, "a line", "check that this is the right file")
        if end:
            if ready:
                yield ready
            ready, rest = b"".join((rest, memoryview(block)[:end])), block[end:]
        else:
            rest += block
    if ready or rest:
        yield ready + rest + b"\n" if rest else ready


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
