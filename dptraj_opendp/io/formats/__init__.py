"""One file format a module. Each has `read`, and those that we can also write have `write`."""
