"""Books with a known truth, and how often the intervals hold it."""

import numpy as np
import pandas as pd

from mshap_spark.analyses.performance.intervals import N_GROUPS
from mshap_spark.analyses.performance.metrics import Assessment
from mshap_spark.analyses.performance.ranking import Ranking
from mshap_spark.analyses.performance.sums import Judged, sums_of
from tests.analyses.performance import oracle


def assess(rows, power, n_sampled=5_000, groups=None, has_repeats=False):
    n, prices = (
        len(rows),
        {name: rows[name].to_numpy() for name in ("champion", "challenger") if name in rows},
    )
    groups = np.arange(n) % N_GROUPS if groups is None else groups
    judged = Judged(
        np.arange(n), groups, rows.weight.to_numpy(), rows.actual.to_numpy(), np.zeros(n, bool), prices
    )
    rankings = {name: Ranking.of(scores[:n_sampled]) for name, scores in judged.scores.items()}
    return Assessment(sums_of(judged, rankings, power), power, has_repeats)


def draw(rng, n, sigma=None, rate=0.15):
    """Claim counts or, with `sigma`, lognormal costs. Neither price is the truth."""
    x, z, noise = rng.normal(size=(3, n))
    years, truth = rng.uniform(0.1, 1, n), rate * np.exp(0.5 * x + 0.3 * z)
    actual = counts = rng.poisson(years * truth)
    if sigma:
        actual = np.bincount(
            np.repeat(np.arange(n), counts), rng.lognormal(-(sigma**2) / 2, sigma, counts.sum()), n
        )
    prices = {
        "champion": rate * np.exp(0.5 * x + 0.15 * noise),
        "challenger": rate * np.exp(0.45 * x + 0.2 * z),
    }
    return pd.DataFrame({"weight": years, "actual": actual.astype(float), "truth": truth, **prices})


def coverage(n_policies, sigma, n_books, n_whole):
    """The truth is the oracle's figure on `n_whole` policies."""
    rng, power = np.random.default_rng(1), 1.5 if sigma else 1
    whole = draw(rng, n_whole, sigma)
    truth = {model: oracle.metrics(whole, model, power) for model in ("champion", "challenger")}
    ends = np.arange(1, 11) / 10
    totals = oracle.running(
        whole, whole.champion, {"a": whole.weight * whole.truth, "e": whole.weight * whole.champion}, ends
    )
    ratios, shares = (
        np.diff(totals["a"], prepend=0) / np.diff(totals["e"], prepend=0),
        totals["a"] / totals["a"][-1],
    )
    held = []
    for _ in range(n_books):
        found = assess(draw(rng, n_policies, sigma), power, 1_000)
        one, other = found.estimates("champion"), found.estimates("challenger")
        wanted = {name: (each.interval, truth["champion"][name]) for name, each in one.items()}
        for name, each in one.items():
            wanted[f"{name} difference"] = (
                other[name].less(each).interval,
                truth["challenger"][name] - truth["champion"][name],
            )
        bins = found.groups(found.steps("champion", 10))
        wanted["lift"] = bins.interval, ratios * bins.sums.expected
        wanted["lorenz"] = [each[:-1] for each in bins.running_shares[1:]], shares[:-1]
        held.append(
            {name: np.mean((low <= true) & (true <= high)) for name, ((low, high), true) in wanted.items()}
        )
    return pd.DataFrame(held).mean()
