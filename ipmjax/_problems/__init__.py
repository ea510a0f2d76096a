"""Flat problems: pytrees whose leaves are the parameters that a solution is differentiated in."""
