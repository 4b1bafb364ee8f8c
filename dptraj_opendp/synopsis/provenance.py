"""Record the public facts about a release that neither its queries nor its ledger show."""

from __future__ import annotations

import functools
import hashlib
import re
from importlib import metadata
from pathlib import Path
from typing import Any, Final

import attrs

from dptraj_opendp.core.errors import positive_number

TRUSTED_FOLDERS: Final = ("budget", "core", "ingest", "spark")
"""These folders of the package hold all the code that has a proof."""

_PATTERNS: Final = {"trusted_code": "[0-9a-f]{64}", "starts_at": "files|records"}
"""When a synopsis is loaded, these fields of its provenance must match these regular expressions.

Its other text fields may hold any printable text.
"""


@functools.cache
def installed_digest() -> str | None:
    """Return a SHA-256 that identifies the installed source files on which privacy depends.

    It is the hash of the listing that `sha256sum` prints for the Python files in `TRUSTED_FOLDERS`,
    with Unix line ends. It is None if the package is installed without its source.
    """
    package, listing = Path(__file__).parent.parent, ""
    files = (file for folder in TRUSTED_FOLDERS for file in (package / folder).rglob("*.py"))
    for name in sorted(file.relative_to(package).as_posix() for file in files):
        source = (package / name).read_bytes().replace(b"\r\n", b"\n")
        listing += f"{hashlib.sha256(source).hexdigest()}  {name}\n"
    return hashlib.sha256(listing.encode()).hexdigest() if listing else None


@functools.cache
def _installed_version() -> str:
    """Return the version of the installed package, as its metadata states it."""
    try:
        return metadata.version("dptraj-opendp")
    except metadata.PackageNotFoundError:
        return "not installed"


@attrs.frozen(kw_only=True)
class Provenance:
    """This tells how a synopsis was made. A field is None if a file's format does not record it.

    Attributes:
        version: The version of the package that made it.
        trusted_code: The SHA-256 of the trusted code that was installed.
        split_gap: The pause, in seconds, at which traces were cut into trips, if they were.
        schema: Whether the input was read under a schema. It is None if the caller read it.
        starts_at: Whether the privacy unit is added to the input's `"files"`, or to its parsed
            `"records"`. It follows from the schema and the unit, and never from the data.
        label: The publisher's name for the release.
        period: The "FROM/UNTIL" in which the trips that were used start.
        timezone: The time zone on whose clocks that period is.
    """

    version: str | None = attrs.Factory(_installed_version)
    trusted_code: str | None = attrs.Factory(installed_digest)
    split_gap: float | None = None
    schema: bool | None = None
    starts_at: str | None = "records"
    label: str | None = None
    period: str | None = None
    timezone: str | None = None

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Provenance:
        """Read the fields from a file's header. A malformed one raises `ValueError`."""
        texts = {name: stored.get(name) for name in attrs.fields_dict(cls)}
        gap, schema = texts.pop("split_gap"), texts.pop("schema")
        sound = all(text is None or _is_sound(name, text) for name, text in texts.items())
        if not (sound and isinstance(schema, bool | None)):
            raise ValueError("its provenance is malformed")
        gap = None if gap is None else positive_number("split_gap", gap)
        return cls(split_gap=gap, schema=schema, **texts)


def _is_sound(name: str, text: object) -> bool:
    """Say whether a provenance field from a file is printable text of the right form."""
    pattern = _PATTERNS.get(name, ".*")
    return isinstance(text, str) and text.isprintable() and bool(re.fullmatch(pattern, text))
