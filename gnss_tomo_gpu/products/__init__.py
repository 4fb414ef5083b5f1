"""Values, columns and residuals taken from a result."""
