"""A result against soundings or a weather model."""
