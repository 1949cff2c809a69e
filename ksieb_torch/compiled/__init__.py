"""Numba kernels for the CPU. Each is the twin of a function on tensors, which it names."""
