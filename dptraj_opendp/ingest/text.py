"""Turn a file's bytes into whole lines of UTF-8. This cut is made before anything is parsed."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable, Iterator
from typing import Final

import numpy as np

from dptraj_opendp.core.data.grid import Ints
from dptraj_opendp.ingest.files import Source
from dptraj_opendp.ingest.jobs import Context

MAX_RECORD: Final = 32 * 2**20
"""One line, table row, JSON feature or XML tag may have at most this many bytes."""

MAX_QUOTES: Final = 5_000_000
"""One line or table row may have at most this many quotation marks."""

_FENCE: Final = re.compile(rb"(?m)^ *```\w* *\n")
"""This pattern matches a line that is a Markdown code fence, as pasted text may have."""

_WINDOWS: Final = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or b for b in range(128, 256)}
"""This maps the surrogate of each byte that is not UTF-8 to its letter in Windows-1252."""


def whole_lines(source: Source, context: Context) -> Iterator[bytes]:
    """Yield the file's text in blocks of whole lines, without the code fences of pasted text."""
    blocks = whole_records(decoded(source, context.schema.encoding, context), b"\n", context)
    return (_FENCE.sub(b"", block) if b"`" in block else block for block in blocks)


def decoded(source: Source, encoding: str | None, context: Context) -> Iterator[bytes]:
    """Yield a file's text in blocks of UTF-8, with Unix line ends and no byte-order marks.

    Marks are removed everywhere, so that a record is read alike wherever it stands in the file.
    """
    after_return = False
    for block in filter(None, _as_utf8(source, encoding or "utf-8", context)):
        # A CR LF that is split between two blocks is one line end.
        block, after_return = block.removeprefix(b"\n" * after_return), block.endswith(b"\r")
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        yield block.replace(codecs.BOM_UTF8, b"") if b"\xef" in block else block


def _as_utf8(source: Source, encoding: str, context: Context) -> Iterator[bytes]:
    """Yield a file's text as UTF-8, in blocks.

    A byte that cannot be decoded becomes a Windows-1252 letter or a backslash escape, since one
    replacement character for all would merge ids. Under a guessed schema, such a byte raises
    instead, unless the encoding is UTF-8.
    """
    utf8 = codecs.lookup(encoding).name.startswith("utf-8")
    decoder = codecs.getincrementaldecoder("utf-8" if utf8 else encoding)("surrogateescape")
    decoder.errors = decoder.errors if utf8 else "strict" if context.guessed else "backslashreplace"
    for block in source.blocks():
        # ASCII needs no decoding, unless the decoder still holds the start of a character.
        plain = utf8 and not decoder.getstate()[0] and block.isascii()
        yield block if plain else _encoded(decoder.decode(block), context)
    yield _encoded(decoder.decode(b"", final=True), context)


def _encoded(text: str, context: Context) -> bytes:
    """Encode text as UTF-8, taking any bytes that could not be decoded as Windows-1252."""
    try:
        return text.encode()
    except UnicodeEncodeError:
        context.tell("stray_bytes")
        return text.translate(_WINDOWS).encode(errors="backslashreplace")


def whole_records(blocks: Iterable[bytes], end: bytes, context: Context) -> Iterator[bytes]:
    """Cut a stream of text anew, into blocks that hold whole records, which end with `end`.

    A last record without that byte gets a line end. A record that is past `MAX_RECORD` or
    `MAX_QUOTES` is emptied, but for one quotation mark if it had an odd number, so that the quotes
    after it mean what they did. Only a record that spans input blocks can be that large.
    """
    # `ready` is whole records, held back so that the file's last line can join them. `rest` is the
    # start of a record whose end has not come yet.
    ready, rest, too_large = b"", b"", False
    for block in blocks:
        last = block.rfind(end) + 1
        first = block.find(end) if last else len(block)
        if too_large or len(rest) + first > min(MAX_RECORD, MAX_QUOTES):
            rest, block, last = rest + block[:first], block[first:], max(last - first, 0)
            quotes = rest.count(b'"')
            if not too_large and (too_large := len(rest) > MAX_RECORD or quotes > MAX_QUOTES):
                context.tell("too_large", len(rest), quotes)
            rest = b'"' * (quotes % 2) if too_large else rest
        if last:
            yield from filter(None, [ready])
            ready = b"".join((rest, memoryview(block)[:last]))
            rest, too_large = block[last:], False
        else:
            rest += block
    rest += b"\n" * bool(rest)
    yield from filter(None, [ready + rest] if len(rest) < MAX_RECORD / 4 else [ready, rest])


def positions(block: bytes, character: str) -> Ints:
    """Return where in the block an ASCII character stands."""
    return np.flatnonzero(np.frombuffer(block, np.uint8) == ord(character))


def without_empty_lines(block: bytes) -> bytes:
    """Return text without its empty lines, which would each take dozens of bytes once parsed."""
    while b"\n\n" in block:
        block = block.replace(b"\n\n", b"\n")
    return block.removeprefix(b"\n")
