"""One module a producer's format, what they share, and the registry that recognises them."""
