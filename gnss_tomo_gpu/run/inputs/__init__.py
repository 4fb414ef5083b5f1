"""From files to checked observations, and the epochs and ground that they give."""
