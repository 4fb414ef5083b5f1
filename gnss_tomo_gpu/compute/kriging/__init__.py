"""The kernels of optimal estimation. Each is written once, for a team of lanes: a CPU's vector, or a GPU's warp."""
