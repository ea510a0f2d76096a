"""Regroups a program's small operations into fewer kernels on CPU."""
