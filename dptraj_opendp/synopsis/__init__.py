"""This package holds the released synopsis, its file, and estimates made from its noisy counts.

All of it is post-processing: no module here sees private data or draws noise.
"""
