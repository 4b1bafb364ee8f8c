"""This folder holds the planners, which choose each query and its budget from noisy answers.

A planner is a generator that yields requests and is sent their answers. It holds no data, and the
core's executor stops it at the budget, so nothing here needs a proof.
"""
