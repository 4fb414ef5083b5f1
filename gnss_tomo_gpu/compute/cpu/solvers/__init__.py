"""ART and MART on the CPU."""
