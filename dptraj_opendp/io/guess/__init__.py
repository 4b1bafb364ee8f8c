"""Guess how to read an input from its first rows. The guesses are not private."""
