"""Stable transformations: deterministic steps, each with a declared stability map."""
