"""Measure how close synthetic trajectories are to the real ones.

Nothing here is private: every number is computed from the real data without noise.
"""

from dptraj_opendp.evaluation.metrics import CellShare, Metrics
from dptraj_opendp.evaluation.tables import evaluate

__all__ = ["CellShare", "Metrics", "evaluate"]
