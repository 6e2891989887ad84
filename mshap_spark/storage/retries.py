"""Commits that may race with another process's."""

import random
import time
from collections.abc import Callable
from typing import Any

_ATTEMPTS = 10
_RACES = (
    "DELTA_CONCURRENT",
    "DELTA_PROTOCOL_CHANGED",
    "DELTA_METADATA_CHANGED",
    "TABLE_OR_VIEW_ALREADY_EXISTS",
)


def retrying(commit: Callable[..., object], *arguments: Any) -> object:
    """Try again when another process's commit got in first."""
    for attempt in range(1, _ATTEMPTS):
        try:
            return commit(*arguments)
        except Exception as error:
            if not any(race in str(error) for race in _RACES):
                raise
            time.sleep(random.uniform(0, attempt))
    return commit(*arguments)
