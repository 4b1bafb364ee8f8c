"""The values that flow: grids, trajectories, paths and shards, and their arithmetic."""
