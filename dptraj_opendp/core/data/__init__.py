"""This folder holds grids, trajectories and paths of cells, and the arithmetic on them."""
