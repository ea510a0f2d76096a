"""Cones behind one interface, and their product over a problem's rows."""
