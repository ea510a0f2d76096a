"""The sparse KKT solver: an LDL' factorisation that is planned on the host and runs as tapes of indices."""
