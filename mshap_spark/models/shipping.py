"""Send a library's model to the Spark workers as bytes, and load it once in each process."""

import atexit
import hashlib
import io
import shutil
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

_MOST_KEPT = 4
_loaded: dict[str, Any] = {}


class Shipped:
    """A serialised model, cached by process: Spark unpickles a UDF for each task, but reuses its workers."""

    def __init__(self, data: bytes, load: Callable[[bytes], Any]) -> None:
        self._data, self._load = data, load
        self._key = f"{load.__module__} {hashlib.sha256(data).hexdigest()}"

    def get(self) -> Any:
        if self._key not in _loaded:
            if len(_loaded) >= _MOST_KEPT:
                del _loaded[next(iter(_loaded))]
            _loaded[self._key] = self._load(self._data)
        return _loaded[self._key]


def zipped(folder: Path) -> bytes:
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        for path in sorted(path for path in folder.rglob("*") if path.is_file()):
            packed.writestr(zipfile.ZipInfo(path.relative_to(folder).as_posix()), path.read_bytes())
    return archive.getvalue()


def unzipped(archive: bytes) -> Path:
    folder = tempfile.mkdtemp(prefix="mshap-model-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)  # A model may read its files late.
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    return Path(folder)
