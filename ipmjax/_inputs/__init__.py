"""Reads what users pass, and refuses what is wrong or ambiguous."""
