"""Everything that depends on JAX or on the machine: loops, batching, kernels and precision."""
