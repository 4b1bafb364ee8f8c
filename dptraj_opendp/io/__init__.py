"""Read trajectories from files and tables, and write synthetic ones.

The guarantee starts at the files under a `Schema` that the trusted readers support, and otherwise
at the trajectories that `read` returns. Reports, warnings and guesses are never private.
"""

from dptraj_opendp.ingest.layout import Columns
from dptraj_opendp.io.guess.columns import recognise_columns
from dptraj_opendp.io.guess.drafting import guess_schema
from dptraj_opendp.io.guess.opening import input_files
from dptraj_opendp.io.options import ReadOptions
from dptraj_opendp.io.reading import Reading, from_table, read
from dptraj_opendp.io.report import Report
from dptraj_opendp.io.schema.value import Schema
from dptraj_opendp.io.writers.files import check_output, write
from dptraj_opendp.io.writers.tables import like, to_geopandas, to_movingpandas

__all__ = [
    "Columns",
    "ReadOptions",
    "Reading",
    "Report",
    "Schema",
    "check_output",
    "from_table",
    "guess_schema",
    "input_files",
    "like",
    "read",
    "recognise_columns",
    "to_geopandas",
    "to_movingpandas",
    "write",
]
