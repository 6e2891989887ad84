"""Statistics that several folders share, on plain arrays."""
