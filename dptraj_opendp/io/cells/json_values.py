"""One JSON value, within the limits, and JSON records as a table of text."""

from __future__ import annotations

import json
from typing import Any, Final

import numpy as np
import polars as pl

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.io import limits
from dptraj_opendp.io.limits import MAX_COLUMNS

Record = dict[str, Any]

_DECODER: Final = json.JSONDecoder(strict=False)
_NOT_STRUCTURE: Final = bytes(set(range(256)) - set(b'"[]{}'))
_STEPS: Final = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1


def decode(text: str, start: int = 0) -> tuple[Any, int]:
    """The value that starts there, and its end. Raises `ValueError` if it is not to be had."""
    try:
        value, end = _DECODER.raw_decode(text, start)
    except RecursionError:
        raise limits.too_deep() from None
    limits.check_record(end - start, "a JSON record")
    if text.count("[", start, end) + text.count("{", start, end) > limits.MAX_NESTING:
        plain = text[start:end].encode().replace(b"\\\\", b"").replace(b'\\"', b"")
        marks = np.frombuffer(plain.translate(None, _NOT_STRUCTURE), np.uint8)
        outside = marks[~np.logical_xor.accumulate(marks == ord('"'))]
        if np.cumsum(_STEPS[outside], dtype=np.int32).max(initial=0) > limits.MAX_NESTING:
            raise limits.too_deep()
    return value, end


def flat(record: Record) -> Record:
    """Lift the members of an object such as `"location": {"lat": ...}` to `location.lat`."""
    if dict not in map(type, record.values()):
        return record
    lifted = {
        f"{key}.{inner}": member
        for key, value in record.items()
        if isinstance(value, dict)
        for inner, member in value.items()
    }
    return lifted | {key: value for key, value in record.items() if not isinstance(value, dict)}


def as_text(value: object) -> str | None:
    """A JSON value as a text table would hold it."""
    if value is None or (isinstance(value, str) and value.isascii()):
        return value
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    return repr(value) if type(value) in (int, float) else json.dumps(value)


def as_table(records: list[Record], names: list[str] | None = None) -> pl.DataFrame:
    """The members of these names, or else of any name, as columns of text."""
    records = list(map(flat, records))
    if names is None:
        names = list(dict.fromkeys(key for record in records for key in record))
        if len(names) > MAX_COLUMNS:
            raise InvalidInput(f"it has more than the limit of {MAX_COLUMNS:,} keys: export fewer")
        records = records[: max(100, 2**20 // max(len(names), 1))]
    return pl.DataFrame(
        [pl.Series(as_text(n), [as_text(r.get(n)) for r in records], pl.String) for n in names]
    )
