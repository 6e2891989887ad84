"""What several analyses share and nothing below them needs."""
