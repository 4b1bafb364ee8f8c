"""Differentially private synthetic GPS trajectories, built on OpenDP."""
