"""The HTML report, the terminal summary, and the `explain` and `export` commands."""
