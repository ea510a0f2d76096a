"""Turns users' functions into pytrees, and proves what it can about them."""
