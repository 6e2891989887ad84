"""The premium and its parts, and the stages of every run: start, parts and combine."""
