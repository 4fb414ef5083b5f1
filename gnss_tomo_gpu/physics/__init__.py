"""Geodesy, time, orbits, refractivity and delays."""
