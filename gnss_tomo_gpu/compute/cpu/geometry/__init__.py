"""Rays, neighbours and meshes on the CPU."""
