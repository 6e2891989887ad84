"""Load a fitted model from any supported library as a `Part`, which can predict and explain.

Start at `loading.py`. It fetches the model (`sources.py`), picks the library's reader (`libraries.py`), and
applies the user's options to the `ParsedModel` that the reader returns (`building.py`). `assembly.py` joins
several models into one part.
"""
