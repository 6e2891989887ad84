"""`attribution.method: shapley`: the premium's own Shapley values. docs/shapley.md has the method."""
