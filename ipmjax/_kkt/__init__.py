"""Linear algebra for Newton steps: factor once, solve many times. Knows matrices, not methods."""
