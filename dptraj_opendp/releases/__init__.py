"""This folder leads from public parameters and a source of data to a synopsis."""
