"""Choosing the box and the grid, refining, and estimating the error."""
