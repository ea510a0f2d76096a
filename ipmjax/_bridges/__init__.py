"""Lets the models of other libraries be solved here."""
