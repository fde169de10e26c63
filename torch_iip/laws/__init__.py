"""The named laws of the textbooks, held as data, and their binding to the columns of a series."""
