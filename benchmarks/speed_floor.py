"""The floor of the speed benchmark: read a file with polars, and draw noise on one thread."""

import sys

import numpy as np
import polars as pl
from opendp.core import as_array, measurement_invoke
from opendp.domains import atom_domain, vector_domain
from opendp.measurements import make_laplace
from opendp.metrics import l1_distance
from opendp.mod import enable_features

if __name__ == "__main__":
    if sys.argv[1].endswith(".parquet"):
        pl.read_parquet(sys.argv[1])
    else:
        numbers = pl.col("POLYLINE").str.split(",").explode().str.strip_chars("[]")
        parsed = numbers.cast(pl.Float64, strict=False)
        pl.scan_csv(sys.argv[1]).select(parsed).collect(engine="streaming")
    enable_features("contrib")
    laplace = make_laplace(vector_domain(atom_domain(T="i64")), l1_distance(T="i64"), 2.5)
    measurement_invoke(laplace >> as_array(), np.zeros(200_000, dtype=np.int64))
