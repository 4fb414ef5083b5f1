"""The kernels: input checks and dispatch. Nothing here knows of GNSS."""
