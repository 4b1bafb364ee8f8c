"""This folder holds the measurements, which alone draw noise, all of it from OpenDP's samplers."""
