"""Read KML's placemarks as features. GDAL would lose the time of each point of a `gx:Track`."""

from __future__ import annotations

import re
from xml.etree.ElementTree import Element, TreeBuilder

from dptraj_opendp.io.decode.json_shapes import RawShape
from dptraj_opendp.io.decode.shapes import Kind
from dptraj_opendp.io.parse.nested.features import GeoFeature
from dptraj_opendp.io.parse.nested.xml_records import Collector


class KmlCollector(Collector[GeoFeature]):
    """This collects each placemark of a KML file as a feature, by way of a small element tree."""

    root, tags = "kml", ("placemark",)
    _builder: TreeBuilder | None = None

    def start(self, name: str, attributes: dict[str, str]) -> None:
        """Handle a KML start tag: begin an element tree at a placemark, or add to the open one."""
        if self._builder is None and name in self.tags:
            self._builder = TreeBuilder()
            self.parser.CharacterDataHandler = self._builder.data
        if self._builder is not None:
            self._builder.start(name, attributes)

    def end(self, name: str) -> GeoFeature | None:
        """Handle a KML end tag, and return a feature if the tag closes a placemark."""
        if self._builder is None:
            return None
        element = self._builder.end(name)
        if "placemark" in self.open:
            return None
        self._builder = self.parser.CharacterDataHandler = None
        return _feature(element)


def _feature(mark: Element) -> GeoFeature:
    """Return a placemark as a feature, whose properties are its name, time and extended data."""
    properties = {"name": mark.findtext("name"), "timestamp": mark.findtext("timestamp/when")}
    properties |= {data.get("name", ""): data.findtext("value") for data in mark.iter("data")}
    properties |= {data.get("name", ""): data.text for data in mark.iter("simpledata")}
    given = {key: text for key, text in properties.items() if text is not None}
    return GeoFeature(given, _shape(mark))


def _shape(mark: Element) -> RawShape:
    """Return a placemark's geometry: its timed track, or else its lines, or else its points."""
    if fixes := mark.findall(".//track/coord"):
        times = [when.text for when in mark.iterfind(".//track/when")]
        positions = [re.split(r"[\s,]+", (fix.text or "").strip())[:2] for fix in fixes]
        return RawShape(Kind.LINE, positions, times if len(times) == len(fixes) else None)
    for kind, tag in ((Kind.LINE, "linestring"), (Kind.POINT, "point")):
        if parts := mark.findall(f".//{tag}/coordinates"):
            text = re.sub(r", +", ",", " ".join(part.text or "" for part in parts))
            return RawShape(kind, [position.split(",")[:2] for position in text.split()])
    return RawShape(Kind.OTHER, [])
