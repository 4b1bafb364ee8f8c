"""Convert coordinate reference systems (CRS) to degrees, with pyproj from the extra `geo`."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from functools import lru_cache
from typing import Any, Final

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.io.extras import GEO_EXTRA, if_missing
from dptraj_opendp.io.report import quoted

_WGS84: Final = re.compile(r"(?i)(?:\S*(?:EPSG|OGC)\S*[:/])?(?:4326|4979|CRS:?84h?)|WGS ?84")
"""This matches the usual names of WGS 84 in degrees, which are recognised without pyproj."""


def crs_text(crs: object) -> str:
    """Return the CRS that an input declares as text for pyproj.

    A bare number becomes an EPSG code. A JSON object is reduced to its code or name, if it has one.
    """
    if not isinstance(crs, dict):
        return re.sub(r"^(?:srid:)?(?=\d+$)", "EPSG:", str(crs).strip())
    code = crs.get("id", crs.get("properties"))
    if isinstance(code, dict) and "code" in code:
        return f"{code.get('authority', 'EPSG')}:{code['code']}"
    return str(code["name"]) if isinstance(code, dict) and "name" in code else json.dumps(crs)


def crs_name(crs: str) -> str:
    """Return the short name of a CRS, in quotes, for use in a message."""
    return quoted(found[1] if (found := re.search(r'(?:\[|"name": ?)"([^"]+)', crs)) else crs, 60)


@lru_cache(maxsize=64)
def to_degrees(crs: str) -> Any:
    """Return pyproj's transformer from a CRS to WGS 84, longitude first, or None for WGS 84.

    Raises:
        InvalidInput: The CRS is unknown, or pyproj is not installed.
    """
    if _WGS84.fullmatch(crs):
        return None
    name, mend = crs_name(crs), "or give --planar and a box in the same units"
    with if_missing(InvalidInput(f"to convert from the CRS {name}, {GEO_EXTRA}, {mend}")):
        import pyproj
    with suppress(Exception):  # A record may give any text, and pyproj has no one error for it.
        source = pyproj.CRS(crs)
        if source.equals("EPSG:4326", ignore_axis_order=True):
            return None
        if source.is_geographic or source.is_projected:
            return pyproj.Transformer.from_crs(source, "EPSG:4326", always_xy=True)
    raise InvalidInput(f"the CRS {name} cannot be converted to degrees: correct it, {mend}")
