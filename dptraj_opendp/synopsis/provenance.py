"""The public facts about a release that neither its queries nor its ledger show."""

from __future__ import annotations

import functools
import hashlib
import re
from importlib import metadata
from pathlib import Path
from typing import Final

import attrs

from dptraj_opendp.core.errors import positive_number

TRUSTED_FOLDERS: Final = ("budget", "core", "ingest", "spark")
"""These folders of the package hold all the code that has a proof."""

PACKAGE: Final = Path(__file__).parent.parent


def trusted_files() -> list[str]:
    """Return the path of each trusted file within the package, sorted."""
    files = (file for folder in TRUSTED_FOLDERS for file in (PACKAGE / folder).rglob("*.py"))
    return sorted(file.relative_to(PACKAGE).as_posix() for file in files)


@functools.cache
def installed_digest() -> str | None:
    """Return the SHA-256 of the listing that `sha256sum` prints for the trusted files.

    Line ends count as those of Unix. It is None if the package is installed without its source.
    """
    listing = ""
    for name in trusted_files():
        source = (PACKAGE / name).read_bytes().replace(b"\r\n", b"\n")
        listing += f"{hashlib.sha256(source).hexdigest()}  {name}\n"
    return hashlib.sha256(listing.encode()).hexdigest() if listing else None


@functools.cache
def _installed_version() -> str:
    try:
        return metadata.version("dptraj-opendp")
    except metadata.PackageNotFoundError:
        return "not installed"


@attrs.frozen(kw_only=True)
class Provenance:
    """How a synopsis was made. A field is None in a file whose format does not record it.

    Attributes:
        version: The package's version.
        trusted_code: The digest of the trusted code that was installed.
        split_gap: The pause, in seconds, at which traces were cut into trips, if they were.
        schema: Whether the input was read under a schema. None if the caller did the reading.
        starts_at: Whether the privacy unit is added to the input's `"files"`, or to its parsed
            `"records"`. It follows from the schema and the unit, and never from the data.
        label: The publisher's name for the release.
        period: The "FROM/UNTIL" in which the trips that were used start.
        timezone: On whose clocks that period is.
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
    def from_json(cls, stored: dict[str, object]) -> Provenance:
        """Read the fields from a file's header. A malformed one raises `ValueError`."""
        gap, schema = stored.get("split_gap"), stored.get("schema")
        if not isinstance(schema, bool | None):
            raise ValueError("its provenance is malformed")
        return cls(
            version=_text(stored.get("version")),
            trusted_code=_text(stored.get("trusted_code"), "[0-9a-f]{64}"),
            split_gap=None if gap is None else positive_number("split_gap", gap),
            schema=schema,
            starts_at=_text(stored.get("starts_at"), "files|records"),
            **{name: _text(stored.get(name)) for name in ("label", "period", "timezone")},
        )


def _text(value: object, pattern: str = ".*") -> str | None:
    if value is None or (
        isinstance(value, str) and value.isprintable() and re.fullmatch(pattern, value)
    ):
        return value
    raise ValueError("its provenance is malformed")
