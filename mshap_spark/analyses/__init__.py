"""The analyses, a folder each. `base.py` says what a folder holds, and `registry.py` lists them."""
