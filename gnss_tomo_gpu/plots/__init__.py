"""Pictures of a result. Each function returns a Matplotlib figure, and none needs a display."""
