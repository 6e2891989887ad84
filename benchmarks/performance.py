"""What the performance stage adds to the default run, on freMTPL2 (Linux).

MSHAP_DATA_DIR=... python -m benchmarks.performance [--quick]
"""

import statistics
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks import books
from benchmarks.common import arguments, print_table
from benchmarks.runner import first_run, installation
from examples.fremtpl2 import train_frequency

N_QUICK, N_ROUNDS = 40_000, 3


def main(folder: Path, quick: bool) -> None:
    project, code = books.fremtpl2(folder / "fremtpl2"), installation(folder / "today")
    book = pd.read_parquet(file := project / "policies/0.parquet")[: N_QUICK if quick else None]
    book.assign(is_test=book["IDpol"] % 5 == 0).to_parquet(file, index=False)
    train_frequency(book[::2]).save_model(project / "refitted.json")
    challenger = {"frequency": {"model": "refitted.json", "exposure_as": "offset"}}
    sections = {
        "The default run": None,
        "`performance: {}`": {},
        "With a holdout of a fifth": {"holdout": "is_test"},
        "With that, and a challenger for the frequency": {"holdout": "is_test", "challenger": challenger},
    }
    first_run(
        books.with_policies(project, "warm", book[:N_QUICK], {"performance": {}}), code
    )  # Fills the caches.
    times: dict[str, list[float]] = {title: [] for title in sections}
    for _ in range(1 if quick else N_ROUNDS):  # They take turns, so that a slow spell falls on them all.
        for title, section in sections.items():
            times[title].append(
                first_run(books.variant(project, "timed", {"performance": section}), code).seconds
            )
    plain, *_ = medians = [statistics.median(each) for each in times.values()]
    lines = [
        [title, f"{each:.0f}", f"{each / plain - 1:+.0%}"] for title, each in zip(times, medians, strict=True)
    ]
    print_table("Lift and challengers", ["Config", "The whole run, s", "Added"], lines)


if __name__ == "__main__":
    is_quick = arguments(__doc__).parse_args().quick
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), is_quick)
