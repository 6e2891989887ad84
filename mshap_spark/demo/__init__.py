"""A synthetic book with known true effects, and its two models."""
