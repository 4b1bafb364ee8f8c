"""This trusted folder turns files into shards, where the guarantee starts at the files.

It imports only the core. The readers in `io` reuse its parts for all other inputs.
"""
