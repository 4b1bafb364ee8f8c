"""Counts of trips with intervals, from a synopsis alone. All of it is post-processing."""
