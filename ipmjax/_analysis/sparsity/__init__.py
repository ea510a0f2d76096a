"""Finds which entries of a Jacobian or a Hessian can be non-zero, and how to get them in few passes."""
