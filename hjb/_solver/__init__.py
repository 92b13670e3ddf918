"""Choosing the box, the scheme and the grids, and estimating the error."""
