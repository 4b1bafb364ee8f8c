"""Parse the formats that are built on JSON and XML."""
