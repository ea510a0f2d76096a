"""The public entry points: check the input, state it as a flat problem, and dress the result."""
