"""Scalar maths that the CPU loops and the CUDA kernels both call."""
