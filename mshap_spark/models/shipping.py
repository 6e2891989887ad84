"""A library's model on its way to the workers: bytes in the closure, loaded once a process."""

import hashlib
from collections.abc import Callable
from typing import Any

_MOST_KEPT = 4
_loaded: dict[str, Any] = {}


class Shipped:
    """Spark unpickles a UDF for each task, but reuses its worker processes."""

    def __init__(self, data: bytes, load: Callable[[bytes], Any]) -> None:
        self._data, self._load, self._key = data, load, hashlib.sha256(data).hexdigest()

    def get(self) -> Any:
        if self._key not in _loaded:
            if len(_loaded) >= _MOST_KEPT:
                del _loaded[next(iter(_loaded))]
            _loaded[self._key] = self._load(self._data)
        return _loaded[self._key]
