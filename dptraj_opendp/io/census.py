"""The warning that `evaluation` looks for among a report's."""

from dptraj_opendp.io.statistics import NO_TIMES

__all__ = ["NO_TIMES"]
