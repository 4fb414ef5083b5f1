"""From inputs to results, epoch by epoch."""
