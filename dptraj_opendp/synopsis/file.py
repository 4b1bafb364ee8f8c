"""The synopsis file: a zip archive of one JSON header and raw little-endian int64 arrays.

Nothing in a file is executed, and every size is checked before anything is unpacked.
"""

from __future__ import annotations

import json
import zipfile
import zlib
from io import BytesIO
from pathlib import Path
from typing import Any, Final, NamedTuple

import attrs
import numpy as np

from dptraj_opendp._atomic import StrPath
from dptraj_opendp.core.data.codes import MAX_VALUES
from dptraj_opendp.core.data.grid import Box, Grid, Ints
from dptraj_opendp.core.errors import InvalidInput, positive_number, whole_number
from dptraj_opendp.core.ledger import Answer, Ledger, LedgerEntry
from dptraj_opendp.core.queries import KINDS, Query, UnitQuery, Weighting
from dptraj_opendp.synopsis.limits import (
    MAX_ANSWERS,
    MAX_FILE_BYTES,
    MAX_HEADER_BYTES,
    check_answer,
    check_kinds,
)
from dptraj_opendp.synopsis.methods import METHODS, Method
from dptraj_opendp.synopsis.provenance import Provenance

FORMAT: Final = "dptraj-synopsis"
VERSION: Final = 3
HEADER: Final = "synopsis.json"


class Contents(NamedTuple):
    """The fields of a `Synopsis`, in their order."""

    grid: Grid
    method: Method
    answers: tuple[Answer, ...]
    ledger: Ledger
    provenance: Provenance


def encode(synopsis: Contents) -> bytes:
    """Return the bytes of the file. They hold no clock time, which could time a run."""
    arrays: dict[str, Ints] = {}

    def stored(name: str, value: object) -> object:
        if isinstance(value, Weighting):
            return described(f"{name}/", value.query) | {"full_trips": value.full_trips}
        if not isinstance(value, np.ndarray):
            return attrs.asdict(value) if isinstance(value, Grid) else value
        arrays[f"{name}.i64"] = value
        return {"array": f"{name}.i64"}

    def described(folder: str, query: Query) -> dict[str, object]:
        fields = attrs.asdict(query, recurse=False).items()
        return {"kind": query.kind, "query": {n: stored(folder + n, value) for n, value in fields}}

    header = {
        "format": FORMAT,
        "version": VERSION,
        "grid": attrs.asdict(synopsis.grid),
        "method": {"name": synopsis.method.name, **attrs.asdict(synopsis.method)},
        "ledger": attrs.asdict(synopsis.ledger),
        "provenance": attrs.asdict(synopsis.provenance),
        "answers": [
            {
                **described(f"{index}/", answer.query),
                "counts": stored(f"{index}/counts", answer.counts),
                "deviation": answer.deviation,
            }
            for index, answer in enumerate(synopsis.answers)
        ],
    }
    members = {HEADER: json.dumps(header, indent=1).encode()}
    members |= {name: array.astype("<i8").tobytes() for name, array in arrays.items()}
    with zipfile.ZipFile(buffer := BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, compresslevel=1)
    return buffer.getvalue()


def read_bytes(path: StrPath) -> bytes:
    """Return the bytes of a file that is small enough to be a synopsis."""
    try:
        with Path(path).open("rb") as file:
            if file.read(2) != b"PK" or file.seek(0, 2) > MAX_FILE_BYTES:
                return b""  # `decode` refuses it.
        return Path(path).read_bytes()
    except OSError as error:
        raise InvalidInput(f"cannot load {path}: {error.strerror}; check the path") from None


def decode(content: bytes, path: StrPath) -> Contents:
    """Read the bytes of a file of this version or of any earlier one. Errors name it as `path`."""
    try:
        with zipfile.ZipFile(BytesIO(content)) as archive:
            return _Reader(archive).synopsis()
    except InvalidInput as error:
        raise InvalidInput(f"cannot load {path}: {error}") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        ArithmeticError,
        AttributeError,
        EOFError,
        LookupError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise InvalidInput(
            f"cannot load {path}: it is truncated, damaged or not a synopsis ({str(error)[:120]}); "
            "give a file written by --save-synopsis or Synopsis.save"
        ) from None


class _Reader:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._room = MAX_FILE_BYTES

    def synopsis(self) -> Contents:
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
        synopsis = Contents(
            _grid(header["grid"]),
            METHODS[method](**header["method"]),
            tuple(self._answer(answer) for answer in header["answers"]),
            _ledger(header["ledger"]),
            Provenance.from_json(header["provenance"] if header["version"] > 1 else {}),
        )
        if all(answer.query.grid != synopsis.grid for answer in synopsis.answers):
            raise ValueError("no answer is on its grid")
        by_unit = all(isinstance(answer.query, UnitQuery) for answer in synopsis.answers)
        if synopsis.ledger.unit == "user" and not (by_unit or synopsis.ledger.max_trips_per_user):
            raise ValueError("the privacy unit does not match the cap")
        return synopsis

    def _answer(self, stored: dict[str, Any]) -> Answer:
        deviation = positive_number("deviation", stored["deviation"])
        answer = Answer(self._query(stored), self._value(stored["counts"]), deviation)
        check_answer(answer)
        return answer

    def _query(self, stored: dict[str, Any]) -> Any:
        if stored["kind"] not in KINDS:
            raise _too_new(f"the kind of query {stored['kind']!r:.40}")
        fields = {
            name: _grid(value) if name == "grid" else self._value(value)
            for name, value in stored["query"].items()
        }
        return KINDS[stored["kind"]](**fields)

    def _value(self, stored: Any) -> Any:
        if not isinstance(stored, dict):
            return stored
        if "full_trips" in stored:
            return Weighting(self._query(stored), stored["full_trips"])
        return np.frombuffer(self._read(stored["array"], 8 * MAX_VALUES), dtype="<i8")

    def _read(self, name: str, limit: int) -> bytes:
        member = self._archive.getinfo(name)
        limit = min(limit, self._room)
        if member.file_size > limit:
            raise InvalidInput(
                f"it declares {member.file_size:,} bytes where the limit is {limit:,}, "
                "which no real synopsis does; get a fresh copy"
            )
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("unknown compression")
        self._room -= member.file_size
        with self._archive.open(member) as stream:
            return stream.read(member.file_size + 1)


def _too_new(what: str) -> InvalidInput:
    return InvalidInput(f"this release does not know {what}; upgrade dptraj-opendp")


def _grid(stored: dict[str, Any]) -> Grid:
    return Grid(Box(**stored["box"]), stored["rows"], stored["columns"])


def _ledger(stored: dict[str, Any]) -> Ledger:
    if stored["measure"] not in ("pure", "zcdp") or stored["unit"] not in ("trajectory", "user"):
        raise ValueError("unknown measure or unit")
    pair, cap = stored["epsilon_delta"], stored["max_trips_per_user"]
    if not all(entry["query"].isprintable() for entry in stored["entries"]):
        raise ValueError("the ledger holds control characters")
    return Ledger(
        entries=tuple(
            LedgerEntry(
                entry["query"],
                int(entry["values"]),
                int(entry["sensitivity"]),
                float(entry["scale"]),
                float(entry["loss"]),
            )
            for entry in stored["entries"]
        ),
        total=positive_number("total", stored["total"]),
        measure=stored["measure"],
        unit=stored["unit"],
        units=whole_number("units", stored["units"], 1, 2**32),
        max_trips_per_user=None if cap is None else whole_number("the cap", cap, 1, 2**32),
        epsilon_delta=None if pair is None else (float(pair[0]), float(pair[1])),
    )
