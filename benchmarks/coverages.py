"""`mshap-spark run` on freMTPL2 with six coverages beside one, on two cores (Linux).

MSHAP_DATA_DIR=... python -m benchmarks.coverages [--quick]
"""

import copy
import shutil
import tempfile
from pathlib import Path

import yaml

from benchmarks import books
from benchmarks.common import arguments
from benchmarks.job import fresh_caches, ours, print_profile

N_COVERAGES = 6


def with_coverages(project: Path, folder: Path) -> Path:
    """Each coverage has the book's two models and its claims, and everyone buys it. That is the most work."""
    shutil.copytree(project, folder)
    config = yaml.safe_load((folder / "config.yml").read_text())
    one = {part: config.pop(part) for part in ("frequency", "severity")}
    one |= {key: config["portfolio"].pop(key) for key in ("claim_count", "claim_amount")}
    config["coverages"] = {f"coverage {k}": copy.deepcopy(one) for k in range(N_COVERAGES)}
    (folder / "config.yml").write_text(yaml.safe_dump(config))
    return folder


def main(folder: Path, quick: bool) -> None:
    caches, one = fresh_caches(folder), books.fremtpl2(folder / "one")
    six = with_coverages(books.shortened(one, 20_000) if quick else one, folder / "six")
    ours(one, caches)  # Fills the caches.
    runs = {"One coverage": ours(one, caches), "Six": ours(six, caches)}
    print_profile(runs)
    first, second = (run.seconds for run in runs.values())
    print(
        f"\nOne coverage takes {first:.0f} s and six take {second:.0f} s: {second / first:.2f} times as long."
    )


if __name__ == "__main__":
    is_quick = arguments(__doc__).parse_args().quick
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), is_quick)
