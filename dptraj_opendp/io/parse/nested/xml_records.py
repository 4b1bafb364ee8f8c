"""Take XML apart record by record, with expat and without entities."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import ClassVar, Final, Generic, NoReturn, TypeVar
from xml.parsers import expat

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.files import Source
from dptraj_opendp.ingest.json_lines import MAX_NESTING
from dptraj_opendp.ingest.text import whole_records
from dptraj_opendp.io.context import ReadContext
from dptraj_opendp.io.findings import TOO_DEEP, check_size
from dptraj_opendp.io.report import MALFORMED, quoted
from dptraj_opendp.io.text import text_blocks

_CLOSERS: Final = {b"<!--": b"-->", b"<![CDATA[": b"]]>", b"<?": b"?>"}
"""This maps the start of an XML comment, CDATA section or processing instruction to its end."""
R = TypeVar("R")
"""This is the type of the records that an XML collector produces."""


class Collector(ABC, Generic[R]):
    """This parses XML piece by piece, and appends each finished record to the list `records`.

    A subclass names its format's `root` element and the `tags` of its records. Element names are in
    lower case and without their prefixes, and `open` lists those of the elements that are open.
    With `alone`, the text is one record that was cut from its document, so it has no root element.
    """

    root: ClassVar[str]
    tags: ClassVar[tuple[str, ...]]

    def __init__(self, records: list[R], context: ReadContext, *, alone: bool = False) -> None:
        self.parser = expat.ParserCreate("utf-8")
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.EntityDeclHandler = self.parser.AttlistDeclHandler = self._refuse_entity
        self.open: list[str] = []
        self.context, self._records = context, records
        self._fed, self._broken, self._alone, self._unfinished = 0, False, alone, True

    @abstractmethod
    def start(self, name: str, attributes: dict[str, str]) -> None:
        """Handle an XML start tag. The list `open` holds only the element's ancestors."""

    @abstractmethod
    def end(self, name: str) -> R | None:
        """Handle an XML end tag, and return the record that it completes, or None.

        The list `open` holds only the element's ancestors.
        """

    def feed(self, text: bytes, *, last: bool = False) -> None:
        """Parse more XML, which is the end of it if `last`. After an error the rest is ignored."""
        if self._broken or (last and self._alone and not self._unfinished):
            return
        text = text if self._fed else f"<{self.root}>".encode() * self._alone + text.lstrip()
        self._fed += len(text)
        try:
            self.parser.Parse(text, last)
            if self.context.guessed:
                check_size(self._fed - self.parser.CurrentByteIndex, "an XML tag")
        except (InvalidInput, expat.ExpatError) as error:
            self._broken = True
            malformed = f"it is not well-formed XML ({error}): mend or export it again"
            problem = error if isinstance(error, InvalidInput) else malformed
            # A fault that comes after a lone record has ended loses nothing.
            self.context.reject(MALFORMED, problem, self._unfinished)

    def _refuse_entity(self, *declaration: object) -> NoReturn:
        """Refuse XML that declares entities or attribute defaults, which can expand hugely."""
        raise InvalidInput("it declares XML entities or defaults, which are not read: remove them")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        """Check an XML start tag for a wrong root or too much depth, and then call `start`."""
        name = tag.rpartition(":")[2].lower()
        if not self.open:
            if name != self.root:
                kind = self.root.upper()
                raise InvalidInput(f"it is {quoted(tag)} XML and not {kind}: export it as {kind}")
            self._unfinished = self._alone
        elif len(self.open) >= MAX_NESTING:
            raise InvalidInput(TOO_DEEP)
        self.start(name, attributes)
        self.open.append(name)

    def _end(self, tag: str) -> None:
        """Call `end` for an XML end tag, and keep the record that it returns, if any."""
        if (record := self.end(self.open.pop())) is not None:
            self._records.append(record)
            self._unfinished = False


def collect(source: Source, context: ReadContext, kind: type[Collector[R]]) -> Iterator[list[R]]:
    """Yield a list of the records that end in each block of an XML file.

    Under a given schema each record has a parser of its own, so that a fault in it stays there. A
    guessed schema is refused for a fault anywhere in the document.
    """
    records: list[R] = []
    collector = kind(records, context)
    blocks = whole_records(text_blocks(source, context), b">", context)
    for first, *others in ([b] for b in blocks) if context.guessed else _cut(blocks, kind.tags):
        collector.feed(first)
        for stretch in others:
            collector.feed(b"", last=True)
            collector = kind(records, context, alone=True)
            collector.feed(stretch)
        yield records.copy()
        records.clear()
    collector.feed(b"", last=True)
    if records:
        yield records


def _cut(blocks: Iterable[bytes], tags: tuple[str, ...]) -> Iterator[list[bytes]]:
    """Yield each block of XML as a list of parts, split before each start tag named in `tags`.

    Tags inside comments, CDATA sections and processing instructions do not count.
    """
    marks = re.compile(
        rb"<(?:!--|!\[CDATA\[|\?|(?i:(?:[\w.-]+:)?(?:%b))[\s/>])" % "|".join(tags).encode()
    )
    closer = b""
    for block in blocks:
        cuts, at = [0], 0
        while (at := block.find(closer, at)) >= 0:
            at, closer = at + len(closer), b""
            if (mark := marks.search(block, at)) is None:
                break
            at, closer = mark.end(), _CLOSERS.get(mark[0], b"")
            cuts += [] if closer else [mark.start()]
        yield [block[start:end] for start, end in zip(cuts, [*cuts[1:], None], strict=True)]
