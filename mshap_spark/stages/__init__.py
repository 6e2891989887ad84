"""One file a stage: read tables, call methods, write tables. The rest is what they share."""
