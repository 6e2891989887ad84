"""Read names and numbers as people type them. Portfolios and rating tables share this."""
