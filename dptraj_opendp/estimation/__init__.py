"""Estimate counts of trips, with intervals, from a synopsis alone. This is post-processing."""
