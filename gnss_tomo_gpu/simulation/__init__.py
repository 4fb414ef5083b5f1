"""Simulated atmospheres, and the delays through them."""
