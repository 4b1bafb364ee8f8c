"""Planners, which choose the next query and its share of the budget from noisy answers.

A planner is a generator that yields requests and is sent their answers. It holds no data, and the
core's executor stops it at the budget, so nothing here needs a proof.
"""
