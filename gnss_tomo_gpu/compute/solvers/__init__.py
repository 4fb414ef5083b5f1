"""The checked, public calls of ART and MART."""
