"""How often the performance stage's 95% intervals hold a planted truth.

python -m benchmarks.intervals [--quick]
"""

from benchmarks.common import arguments, print_table
from tests.analyses.performance.simulation import coverage

BOOKS = {
    "Claim counts, about 100 claimants": (1_100, None),
    "Claim counts, about 1,800": (20_000, None),
    "Lognormal costs with σ = 1.2, about 1,800": (20_000, 1.2),
    "Very heavy costs, with σ = 2, about 1,800": (20_000, 2.0),
}


def main(quick: bool) -> None:
    lines = []
    for title, (n_policies, sigma) in BOOKS.items():
        rates = coverage(n_policies, sigma, *((20, 200_000) if quick else (1_000, 10_000_000)))
        is_difference, is_curve = rates.index.str.endswith("difference"), rates.index.isin(["lift", "lorenz"])
        ranges = (
            f"{e.min():.0%} to {e.max():.0%}"
            for e in (rates[~is_difference & ~is_curve], rates[is_difference])
        )
        lines.append([title, *ranges, f"{rates['lift']:.0%}", f"{rates['lorenz']:.0%}"])
    print_table(
        "Intervals",
        ["Book", "The six metrics", "Their differences", "Lift bins", "Lorenz curve"],
        lines,
    )


if __name__ == "__main__":
    main(arguments(__doc__).parse_args().quick)
