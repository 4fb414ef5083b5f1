"""The result of a run: its variables, how they are filled, and what they add up to."""
