"""Code that several analyses share, and that no lower package needs."""
