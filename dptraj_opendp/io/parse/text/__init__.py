"""Parse the formats whose records are lines or rows of text."""
