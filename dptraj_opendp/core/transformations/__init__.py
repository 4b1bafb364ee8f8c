"""This folder holds the transformations: deterministic steps, each with a stability map."""
