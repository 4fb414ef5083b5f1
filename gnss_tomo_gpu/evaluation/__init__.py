"""Scores, simulation and plots."""
