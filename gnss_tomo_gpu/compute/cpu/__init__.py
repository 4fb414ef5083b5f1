"""The CPU back end: threaded Numba loops."""
