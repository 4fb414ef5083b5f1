"""Time the kernels and a whole solve on simulated networks."""
