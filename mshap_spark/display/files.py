"""Writing reports and exports safely: atomically, and with no text that a spreadsheet would run."""

import os
import re
from contextlib import suppress
from pathlib import Path

from mshap_spark.config.base import require_local
from mshap_spark.errors import InputError


def as_text(cell: str) -> str:
    """Stop a spreadsheet from running a CSV's cell as a formula. A signed number is left alone."""
    is_formula = re.match(r"\s*[=+@-]", cell) and not re.fullmatch(r"[+-]?[\d.]*([eE][+-]?\d+)?", cell)
    return f"'{cell}" if is_formula else cell


def require_folder(path: Path) -> None:
    """Report a mistyped path without waiting for Spark."""
    require_local(path)
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")


def write_whole(path: Path, content: bytes) -> None:
    """Write a file atomically, so that no reader sees half of it and a failure leaves the old file."""
    require_local(path)
    target = path.resolve()
    scratch = target.with_name(f".mshap-{os.getpid()}.tmp")
    try:
        scratch.write_bytes(content)
        scratch.replace(target)
    except OSError as error:
        with suppress(OSError):
            scratch.unlink()
        raise InputError(f"Cannot write {path}: {error.strerror}. Close it, or name another file.") from None
