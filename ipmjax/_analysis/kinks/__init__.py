"""Finds `abs`, `max`, `min` and norms in a function, and replaces them by variables where that is exact."""
