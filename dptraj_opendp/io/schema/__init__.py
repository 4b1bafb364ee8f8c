"""A schema is the public description of an input, under which nothing is guessed."""
