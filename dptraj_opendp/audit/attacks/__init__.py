"""These modules attack this package's own mechanism."""
