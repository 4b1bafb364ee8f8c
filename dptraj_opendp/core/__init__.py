"""This folder holds all the trusted code from a typed table to the noisy answers and their ledger.

It imports nothing else of the package, and every file of it has a proof. CONTRIBUTING.md gives the
order in which to read it.
"""
