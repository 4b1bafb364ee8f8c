"""What the writers of GeoJSON, GPX and .dat share: a row of text for each point."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import BinaryIO, Final

import polars as pl

ID: Final = pl.col("trajectory_id")
FIRST: Final = ID.ne_missing(ID.shift())
LAST: Final = ID.ne_missing(ID.shift(-1))


def filled(batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """The batches that have any rows."""
    return (batch for batch in batches if batch.height)


def write_text(rows: pl.DataFrame, file: BinaryIO, separator: str = ",") -> None:
    """Write the cells of each row with `separator` between them, and nothing between rows."""
    file.flush()
    rows.write_csv(
        file,
        include_header=False,
        separator=separator,
        line_terminator="",
        quote_char="'",
        quote_style="never",
        float_scientific=False,
    )
