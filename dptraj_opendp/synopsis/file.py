"""A synopsis file is a zip archive of one JSON header and raw little-endian int64 arrays.

Nothing in a file is executed, and every size is checked before anything is unpacked.
"""

from __future__ import annotations

import json
import zipfile
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any, Final

import attrs
import numpy as np

from dptraj_opendp._atomic import StrPath
from dptraj_opendp.core.data.codes import MAX_VALUES
from dptraj_opendp.core.data.grid import Box, Grid
from dptraj_opendp.core.errors import InvalidInput, positive_number, whole_number
from dptraj_opendp.core.ledger import Answer, Ledger, LedgerEntry
from dptraj_opendp.core.queries import KINDS, Query, UnitQuery, Weighting
from dptraj_opendp.synopsis.limits import (
    MAX_ANSWERS,
    MAX_FILE_BYTES,
    MAX_HEADER_BYTES,
    beyond_limits,
    check_answer,
    check_kinds,
)
from dptraj_opendp.synopsis.methods import METHODS, Method
from dptraj_opendp.synopsis.provenance import Provenance

if TYPE_CHECKING:
    from dptraj_opendp.synopsis.value import Synopsis

FORMAT: Final = "dptraj-synopsis"
"""The header of every synopsis file gives this as its format."""
VERSION: Final = 3
"""Synopsis files are written in this version of the format, and all earlier ones can be read."""
HEADER: Final = "synopsis.json"
"""The zip archive of a synopsis holds its JSON header under this name."""

Contents = tuple[Grid, Method, tuple[Answer, ...], Ledger, Provenance]
"""A synopsis file decodes to this tuple, which has the fields of a `Synopsis` in their order."""

Stored = dict[str, Any]
"""This is a JSON object from a synopsis file's header, whose values are not yet checked."""


def encode(synopsis: Synopsis) -> bytes:
    """Return the bytes of a synopsis's file.

    They hold no timestamp, which could reveal how long a run took.
    """
    arrays: dict[str, bytes] = {}

    def stored(name: str, value: object) -> object:
        """Return a value as the JSON header stores it. An array is set aside, and only named."""
        if isinstance(value, Weighting):
            return described(f"{name}/", value.query) | {"full_trips": value.full_trips}
        if not isinstance(value, np.ndarray):
            return attrs.asdict(value) if isinstance(value, Grid) else value
        arrays[f"{name}.i64"] = value.astype("<i8").tobytes()
        return {"array": f"{name}.i64"}

    def described(folder: str, query: Query) -> dict[str, object]:
        """Return a query as the JSON header stores it, with its arrays under `folder`."""
        fields = attrs.asdict(query, recurse=False).items()
        return {"kind": query.kind, "query": {n: stored(folder + n, value) for n, value in fields}}

    answers = [
        described(f"{index}/", answer.query)
        | {"counts": stored(f"{index}/counts", answer.counts), "deviation": answer.deviation}
        for index, answer in enumerate(synopsis.answers)
    ]
    header = {
        "format": FORMAT,
        "version": VERSION,
        "grid": attrs.asdict(synopsis.grid),
        "method": {"name": synopsis.method.name, **attrs.asdict(synopsis.method)},
        "ledger": attrs.asdict(synopsis.ledger),
        "provenance": attrs.asdict(synopsis.provenance),
        "answers": answers,
    }
    with zipfile.ZipFile(buffer := BytesIO(), "w") as archive:
        for name, content in {HEADER: json.dumps(header, indent=1).encode(), **arrays}.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, compresslevel=1)
    return buffer.getvalue()


def read_bytes(path: StrPath) -> bytes:
    """Return a file's bytes, or empty bytes if it is no zip archive or too large for a synopsis."""
    try:
        with Path(path).open("rb") as file:
            if file.read(2) != b"PK" or file.seek(0, 2) > MAX_FILE_BYTES:
                return b""  # `decode` refuses it.
        return Path(path).read_bytes()
    except OSError as error:
        raise InvalidInput(f"cannot load {path}: {error.strerror}; check the path") from None


def decode(content: bytes, path: StrPath) -> Contents:
    """Parse and check the bytes of a synopsis file, of the current or any earlier format.

    `path` serves only to name the file in errors.
    """
    try:
        with zipfile.ZipFile(BytesIO(content)) as archive:
            return _Reader(archive).synopsis()
    except InvalidInput as error:
        raise InvalidInput(f"cannot load {path}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # Damaged bytes make zipfile, json and the fields fail in many ways.
        raise InvalidInput(
            f"cannot load {path}: it is truncated, damaged or not a synopsis ({str(error)[:120]}); "
            "give a file written by --save-synopsis or Synopsis.save"
        ) from None


class _Reader:
    """This reads the zip archive of one synopsis, and unpacks at most `MAX_FILE_BYTES` in all."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._room = MAX_FILE_BYTES

    def synopsis(self) -> Contents:
        """Read and check the header, and then the arrays that it names."""
        header = json.loads(self._read(HEADER, MAX_HEADER_BYTES))
        if header["format"] != FORMAT:
            raise ValueError("unknown format")
        if header["version"] not in range(1, VERSION + 1):
            raise _too_new(f"format version {header['version']!r:.20}")
        method = header["method"].pop("name")
        if method not in METHODS:
            raise _too_new(f"the method {method!r:.40}")
        if not len(header["answers"]) == len(header["ledger"]["entries"]) <= MAX_ANSWERS:
            raise ValueError("the ledger does not match the answers")
        check_kinds(
            answer["query"]["weighting"]["kind"] if answer["kind"] == "clipped" else answer["kind"]
            for answer in header["answers"]
        )
        grid, ledger = _grid(header["grid"]), _ledger(header["ledger"])
        answers = tuple(map(self._answer, header["answers"]))
        if all(answer.query.grid != grid for answer in answers):
            raise ValueError("no answer is on its grid")
        by_unit = all(isinstance(answer.query, UnitQuery) for answer in answers)
        if ledger.unit == "user" and not (by_unit or ledger.max_trips_per_user):
            raise ValueError("the privacy unit does not match the cap")
        provenance = Provenance.from_json(header["provenance"] if header["version"] > 1 else {})
        return grid, METHODS[method](**header["method"]), answers, ledger, provenance

    def _answer(self, stored: Stored) -> Answer:
        """Read one query with its noisy counts, and refuse it if no real release could hold it."""
        deviation = positive_number("deviation", stored["deviation"])
        answer = Answer(self._query(stored), self._field("counts", stored["counts"]), deviation)
        check_answer(answer)
        return answer

    def _query(self, stored: Stored) -> Any:
        """Build a query from its entry in a synopsis file's header. Its class checks its fields."""
        if stored["kind"] not in KINDS:
            raise _too_new(f"the kind of query {stored['kind']!r:.40}")
        fields = {name: self._field(name, value) for name, value in stored["query"].items()}
        return KINDS[stored["kind"]](**fields)

    def _field(self, name: str, stored: Any) -> Any:
        """Read a grid, a plain value, a weighted inner query, or an array that the header names."""
        if name == "grid":
            return _grid(stored)
        if not isinstance(stored, dict):
            return stored
        if "full_trips" in stored:
            return Weighting(self._query(stored), stored["full_trips"])
        return np.frombuffer(self._read(stored["array"], 8 * MAX_VALUES), dtype="<i8")

    def _read(self, name: str, limit: int) -> bytes:
        """Unpack one member of the archive, unless it declares more than `limit` bytes."""
        member, limit = self._archive.getinfo(name), min(limit, self._room)
        if (size := member.file_size) > limit:
            raise beyond_limits(f"a part that declares {size:,} bytes where the limit is {limit:,}")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("unknown compression")
        self._room -= size
        with self._archive.open(member) as stream:
            return stream.read(size + 1)


def _too_new(what: str) -> InvalidInput:
    """Return the error for a file that holds `what`, which only a later version can read."""
    return InvalidInput(f"this release does not know {what}; upgrade dptraj-opendp")


def _grid(stored: Stored) -> Grid:
    """Read a grid and its box from a synopsis file's JSON header."""
    return Grid(Box(**stored["box"]), stored["rows"], stored["columns"])


def _ledger(stored: Stored) -> Ledger:
    """Read the ledger from the header. This checks its types, and not that its losses add up."""
    if stored["measure"] not in ("pure", "zcdp") or stored["unit"] not in ("trajectory", "user"):
        raise ValueError("unknown measure or unit")
    pair, cap = stored["epsilon_delta"], stored["max_trips_per_user"]
    return Ledger(
        entries=tuple(map(_entry, stored["entries"])),
        total=positive_number("total", stored["total"]),
        measure=stored["measure"],
        unit=stored["unit"],
        units=whole_number("units", stored["units"], 1, 2**32),
        max_trips_per_user=None if cap is None else whole_number("the cap", cap, 1, 2**32),
        epsilon_delta=None if pair is None else (float(pair[0]), float(pair[1])),
    )


def _entry(stored: Stored) -> LedgerEntry:
    """Read one row of the privacy ledger from a synopsis file's JSON header."""
    if not stored["query"].isprintable():
        raise ValueError("the ledger holds control characters")
    sizes = int(stored["values"]), int(stored["sensitivity"])
    return LedgerEntry(stored["query"], *sizes, float(stored["scale"]), float(stored["loss"]))
