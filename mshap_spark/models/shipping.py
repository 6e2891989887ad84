"""Send a library's model to the Spark workers as bytes, and load it once in each process."""

import hashlib
from collections.abc import Callable
from typing import Any

_MOST_KEPT = 4
_loaded: dict[str, Any] = {}


class Shipped:
    """A serialised model, cached by process: Spark unpickles a UDF for each task, but reuses its workers."""

    def __init__(self, data: bytes, load: Callable[[bytes], Any]) -> None:
        self._data, self._load, self._key = data, load, hashlib.sha256(data).hexdigest()

    def get(self) -> Any:
        if self._key not in _loaded:
            if len(_loaded) >= _MOST_KEPT:
                del _loaded[next(iter(_loaded))]
            _loaded[self._key] = self._load(self._data)
        return _loaded[self._key]
