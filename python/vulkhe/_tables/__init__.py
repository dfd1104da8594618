"""Models that take a table: its columns, what is made of each, and the program for the whole."""
