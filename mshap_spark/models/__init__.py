"""One reader a library, each giving the same Part."""
