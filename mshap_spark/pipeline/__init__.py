"""The order of the stages, and running them."""
