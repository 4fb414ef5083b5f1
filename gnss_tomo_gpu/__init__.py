"""GNSS water-vapour tomography."""
