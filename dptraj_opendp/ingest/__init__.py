"""Trusted code from files to shards, for the inputs whose guarantee starts at the files.

It imports only the core. The readers in `io` reuse its parts for all other inputs.
"""
