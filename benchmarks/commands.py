"""The commands that write no table, beside the time that Python takes to import what reading needs.

MSHAP_DATA_DIR=... python -m benchmarks.commands [--quick]
"""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import books
from benchmarks.common import arguments, print_table
from benchmarks.job import fresh_caches, ours
from benchmarks.watch import watch

IMPORTS = "import pandas, pyarrow, deltalake, pydantic, rich"
HEAD = ["Book", "Command", "Seconds", "Times the imports", "Target"]
_ROUNDS = 5


def seconds_without_java(folder: Path, *words: str) -> float:
    began = time.monotonic()
    subprocess.run(
        [sys.executable, *words], cwd=folder, env={"PATH": str(folder)}, check=True, capture_output=True
    )
    return time.monotonic() - began


def reading(title: str, project: Path, policy_id: int) -> Iterator[list[str]]:
    """The commands take turns with the imports, so that a slow spell falls on all."""
    targets = {
        f"explain config.yml {policy_id}": 3,
        "export config.yml a.csv": 3,
        "report config.yml a.html": 12,
    }
    turns = [["-c", IMPORTS], *(["-m", "mshap_spark", *line.split()] for line in targets)]
    rounds = [[seconds_without_java(project, *turn) for turn in turns] for _ in range(_ROUNDS)]
    imports, *found = map(statistics.median, zip(*rounds, strict=True))
    for (line, target), seconds in zip(targets.items(), found, strict=True):
        yield [title, f"`{line.split()[0]}`", f"{seconds:.1f}", f"{seconds / imports:.1f}", str(target)]


def main(folder: Path, quick: bool) -> None:
    caches, project = fresh_caches(folder), books.fremtpl2(folder / "fremtpl2")
    ours(project, caches)
    lines = list(reading("freMTPL2", project, 6_114_330))
    lines.append(
        [
            "freMTPL2",
            "`check`",
            f"{watch(['mshap_spark', 'check', project / 'config.yml'], caches).seconds:.0f}",
            "",
            "",
        ]
    )
    n_rows = 200_000 if quick else 5_000_000
    project = books.synthetic(folder / "synthetic", books.synthetic_models(), n_rows, 1 if quick else 10)
    ours(project, caches)
    lines += reading(f"{n_rows:,} synthetic", project, n_rows // 2 - 1)
    print_table("From process start to exit", HEAD, lines)


if __name__ == "__main__":
    is_quick = arguments(__doc__).parse_args().quick
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), is_quick)
