"""Decode geometries in the forms that the trusted readers do not know."""
