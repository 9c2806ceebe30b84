"""A module for each measure. Its `measure(bench)` yields rows of the table."""
