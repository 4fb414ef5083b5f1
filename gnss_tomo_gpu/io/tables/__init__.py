"""People's tables: their separators, decimals and dates, and each kind's columns."""
