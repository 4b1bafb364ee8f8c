"""Differentially private synthetic GPS trajectories, built on OpenDP.

The names in `__all__`, and those of `io`, `audit` and `evaluation`, are the public surface.
Each is imported on first use, so that the command starts quickly.
"""

from __future__ import annotations

import importlib

TYPE_CHECKING = False
if TYPE_CHECKING:
    from dptraj_opendp._opendp import ask, chain, invoke, privacy_loss, spent, stability
    from dptraj_opendp.api import Synthesis, register, release, synthesize
    from dptraj_opendp.columns import Columns
    from dptraj_opendp.domains import paths_space, trajectories_space
    from dptraj_opendp.errors import (
        DPTrajError,
        InvalidArgument,
        InvalidInput,
        PrivacyUnitWarning,
        WeakSignalWarning,
    )
    from dptraj_opendp.grid import Box, Grid
    from dptraj_opendp.ledger import Ledger, LedgerEntry
    from dptraj_opendp.measurements.pipeline import make_dptraj, then_dptraj
    from dptraj_opendp.measurements.synopsis import make_synopsis, then_synopsis
    from dptraj_opendp.methods import Fitted, Paper
    from dptraj_opendp.paths import CellPaths, Trajectories
    from dptraj_opendp.simulate import SIMULATED_BOX, simulate_city
    from dptraj_opendp.synopsis import Synopsis
    from dptraj_opendp.synopsis_file import load_synopsis
    from dptraj_opendp.synthesis.generate import sample, sample_batches
    from dptraj_opendp.transformations.bound_per_user import (
        make_bound_per_user,
        then_bound_per_user,
    )
    from dptraj_opendp.transformations.discretize import make_discretize, then_discretize
    from dptraj_opendp.transformations.from_polars import make_from_polars, then_from_polars
    from dptraj_opendp.transformations.from_spark import (
        make_from_spark,
        spark_space,
        then_from_spark,
    )
    from dptraj_opendp.transformations.ngram_frequencies import (
        make_ngram_frequencies,
        then_ngram_frequencies,
    )
    from dptraj_opendp.transformations.prefix_counts import make_prefix_counts, then_prefix_counts
    from dptraj_opendp.transformations.split_trips import make_split_trips, then_split_trips

_HOMES = {
    "_opendp": "ask chain invoke privacy_loss spent stability",
    "api": "Synthesis register release synthesize",
    "columns": "Columns",
    "domains": "paths_space trajectories_space",
    "errors": "DPTrajError InvalidArgument InvalidInput PrivacyUnitWarning WeakSignalWarning",
    "grid": "Box Grid",
    "ledger": "Ledger LedgerEntry",
    "measurements.pipeline": "make_dptraj then_dptraj",
    "measurements.synopsis": "make_synopsis then_synopsis",
    "methods": "Fitted Paper",
    "paths": "CellPaths Trajectories",
    "simulate": "SIMULATED_BOX simulate_city",
    "synopsis": "Synopsis",
    "synopsis_file": "load_synopsis",
    "synthesis.generate": "sample sample_batches",
    "transformations.bound_per_user": "make_bound_per_user then_bound_per_user",
    "transformations.discretize": "make_discretize then_discretize",
    "transformations.from_polars": "make_from_polars then_from_polars",
    "transformations.from_spark": "make_from_spark spark_space then_from_spark",
    "transformations.ngram_frequencies": "make_ngram_frequencies then_ngram_frequencies",
    "transformations.prefix_counts": "make_prefix_counts then_prefix_counts",
    "transformations.split_trips": "make_split_trips then_split_trips",
}

__all__ = [
    "SIMULATED_BOX",
    "Box",
    "CellPaths",
    "Columns",
    "DPTrajError",
    "Fitted",
    "Grid",
    "InvalidArgument",
    "InvalidInput",
    "Ledger",
    "LedgerEntry",
    "Paper",
    "PrivacyUnitWarning",
    "Synopsis",
    "Synthesis",
    "Trajectories",
    "WeakSignalWarning",
    "ask",
    "chain",
    "invoke",
    "load_synopsis",
    "make_bound_per_user",
    "make_discretize",
    "make_dptraj",
    "make_from_polars",
    "make_from_spark",
    "make_ngram_frequencies",
    "make_prefix_counts",
    "make_split_trips",
    "make_synopsis",
    "paths_space",
    "privacy_loss",
    "register",
    "release",
    "sample",
    "sample_batches",
    "simulate_city",
    "spark_space",
    "spent",
    "stability",
    "synthesize",
    "then_bound_per_user",
    "then_discretize",
    "then_dptraj",
    "then_from_polars",
    "then_from_spark",
    "then_ngram_frequencies",
    "then_prefix_counts",
    "then_split_trips",
    "then_synopsis",
    "trajectories_space",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names.split():
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
