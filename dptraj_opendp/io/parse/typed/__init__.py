"""Parse the tables whose columns have types of their own."""
