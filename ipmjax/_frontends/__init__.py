"""The public functions. Each states its input as a flat problem."""
