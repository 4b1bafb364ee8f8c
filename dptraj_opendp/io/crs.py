"""Coordinate reference systems, by any name or text that pyproj knows. It is in an extra."""

from __future__ import annotations

import json
import re
from functools import lru_cache
from typing import Any, Final

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.io.report import quoted

GEO_EXTRA: Final = "install dptraj-opendp[geo]"
_WGS84: Final = re.compile(r"(?i)(?:\S*(?:EPSG|OGC)\S*[:/])?(?:4326|4979|CRS:?84h?)|WGS ?84")


def spelled(crs: object) -> str:
    """A declared CRS as text: by its code if it is PROJJSON or GeoJSON's and has one."""
    if not isinstance(crs, dict):
        return re.sub(r"^(?:srid:)?(?=\d+$)", "EPSG:", str(crs).strip())
    code = crs.get("id", crs.get("properties"))
    if isinstance(code, dict) and "code" in code:
        return f"{code.get('authority', 'EPSG')}:{code['code']}"
    return str(code["name"]) if isinstance(code, dict) and "name" in code else json.dumps(crs)


def title(crs: str) -> str:
    """What to call it in a message."""
    return quoted(found[1] if (found := re.search(r'(?:\[|"name": ?)"([^"]+)', crs)) else crs, 60)


@lru_cache(maxsize=64)
def to_degrees(crs: str) -> Any:
    """pyproj's transformer to WGS 84, longitude first, or None if that is what `crs` is."""
    if _WGS84.fullmatch(crs):
        return None
    name, mend = title(crs), "or give --planar and a box in the same units"
    try:
        import pyproj
    except ImportError:
        raise InvalidInput(f"to convert from the CRS {name}, {GEO_EXTRA}, {mend}") from None
    try:
        source = pyproj.CRS(crs)
        if source.equals("EPSG:4326", ignore_axis_order=True):
            return None
        if source.is_geographic or source.is_projected:
            return pyproj.Transformer.from_crs(source, "EPSG:4326", always_xy=True)
    except Exception:  # A record may give any text, and pyproj has no one error for all of it.
        pass
    raise InvalidInput(f"the CRS {name} cannot be converted to degrees: correct it, {mend}")
