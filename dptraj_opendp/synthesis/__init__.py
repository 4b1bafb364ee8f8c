"""Post-processing: a pure function of a synopsis and a seed. It never sees private data."""
