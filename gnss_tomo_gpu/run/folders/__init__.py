"""Runs into a folder: reanalysis and watching."""
