"""How much of a contribution works through frequency, and how much through severity.

With a and b a feature's effects on the two parts, and A and B their sums over the features, mSHAP gives it
a·(μg + B/2) + b·(μf + A/2). Those two terms are the split. What the run adds to them, a share of α or the
gap to a Shapley value, is divided in proportion to their sizes.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.attribution.total import Share
from mshap_spark.parts import PARTS, PREMIUM, shap_column
from mshap_spark.report.policy import Policy

OTHER = "other"  # A single model of the premium, the choice of a coverage, or a share of α alone.
ROUTES = *PARTS, OTHER


def through(shares: Mapping[str | None, Share], row: Policy) -> Matrix:
    """Return an amount for each feature and each of ROUTES. `row` has part_shap's columns too."""
    contributions = np.array(row["contributions"])
    terms, choices = np.zeros((len(contributions), len(ROUTES))), np.zeros(len(contributions))
    for name, share in shares.items():
        place = share.place
        is_bought = name is None or row["model_prices"][min(place.models.values())] is not None
        if place.flag is not None:
            choices[place.flag] += share.allocation.expected_value * (is_bought - share.take_up)
        for part, amounts in _terms(name, share, row) if is_bought else ():
            terms[place.features, ROUTES.index(OTHER if part == PREMIUM else part)] += amounts
    sizes = np.abs(terms)
    sizes[sizes.sum(axis=1) == 0, -1] = 1
    rest = contributions - choices - terms.sum(axis=1)
    terms += rest[:, None] * sizes / sizes.sum(axis=1, keepdims=True)
    terms[:, -1] += choices
    return terms


def _terms(coverage: str | None, share: Share, row: Policy) -> Iterator[tuple[str, Vector]]:
    scales, effects = share.allocation.product.scales, {}
    for part, k in share.place.models.items():
        phi = row["model_shap"][k] if coverage else row[shap_column(part)]
        [effects[part]] = scales[part].contributions(np.array([phi])[:, share.place.features])
    for part, own in effects.items():
        others = [scales[other].base + effects[other].sum() / 2 for other in effects if other != part]
        yield part, own * np.prod(others)
