"""Parse each format in a module of its own, whose `read` yields the jobs that parse a file."""
