"""Measurements: the only steps that draw noise, all of it from OpenDP's samplers."""
