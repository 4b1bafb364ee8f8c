"""Where sharded data lives: in memory, in private temporary files, or on Spark."""
