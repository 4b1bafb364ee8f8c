"""KML's placemarks as features. GDAL would lose the time of each point of a `gx:Track`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, TreeBuilder

from dptraj_opendp.ingest.files import Source
from dptraj_opendp.io.context import Context
from dptraj_opendp.io.decode.shapes import Kind
from dptraj_opendp.io.decode.traces import Trace
from dptraj_opendp.io.parse.nested.features import Feature
from dptraj_opendp.io.parse.nested.xml_records import Collector, collect


class _Placemarks(Collector[Feature]):
    root, tags = "kml", ("placemark",)
    _builder: TreeBuilder | None = None

    def start(self, name: str, attributes: dict[str, str]) -> None:
        if self._builder is None and name in self.tags:
            self._builder = TreeBuilder()
            self.parser.CharacterDataHandler = self._builder.data
        if self._builder is not None:
            self._builder.start(name, attributes)

    def end(self, name: str) -> Feature | None:
        if self._builder is None:
            return None
        element = self._builder.end(name)
        if "placemark" in self.open:
            return None
        self._builder = self.parser.CharacterDataHandler = None
        return _feature(element)


def placemarks(source: Source, context: Context) -> Iterator[Feature]:
    """Each placemark, with its name, its time stamp and its extended data as properties."""
    for found in collect(source, context, _Placemarks):
        yield from found


def _feature(mark: Element) -> Feature:
    properties = {"name": mark.findtext("name"), "timestamp": mark.findtext("timestamp/when")}
    properties |= {data.get("name", ""): data.findtext("value") for data in mark.iter("data")}
    properties |= {data.get("name", ""): data.text for data in mark.iter("simpledata")}
    return Feature(
        {key: text for key, text in properties.items() if text is not None}, _trace(mark)
    )


def _trace(mark: Element) -> Trace:
    if fixes := mark.findall(".//track/coord"):
        times = [when.text for when in mark.iterfind(".//track/when")]
        positions = [re.split(r"[\s,]+", (fix.text or "").strip())[:2] for fix in fixes]
        return Trace(Kind.LINE, positions, times if len(times) == len(fixes) else None)
    for kind, tag in ((Kind.LINE, "linestring"), (Kind.POINT, "point")):
        if parts := mark.findall(f".//{tag}/coordinates"):
            text = re.sub(r", +", ",", " ".join(part.text or "" for part in parts))
            return Trace(kind, [position.split(",")[:2] for position in text.split()])
    return Trace(Kind.OTHER, [])
