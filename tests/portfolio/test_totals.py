"""A row of totals is never priced, and a policy is never taken for one."""

import numpy as np
import pandas as pd
import pytest

from mshap_spark import InputError
from mshap_spark.portfolio.files.totals import Sheet, find_totals

NUMBERS = ["age", "value", "years", "claims"]


def book(seed=0, n=60):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "id": [f"P{j}" for j in range(n)],
            "area": rng.choice(["North", "South"], n),
            "season": rng.choice(["Summer", "Total", "Totalkasko", "Total loss"], n),
            "age": rng.integers(18, 80, n),
            "value": rng.integers(1_000, 50_000, n),
            "years": rng.uniform(0.1, 1, n).round(2),
            "claims": rng.poisson(0.3, n),
        }
    )


def totals_in(policies, *added, with_id=True):
    """Return the positions of the rows that are dropped."""
    frame = pd.DataFrame([*policies.to_dict("records"), *added]).drop(columns=[] if with_id else "id")
    at = frame.columns.get_loc
    rows = [
        tuple(None if pd.isna(cell) else str(cell).removesuffix(".0") for cell in row) for row in frame.values
    ]
    sheet = Sheet(
        len(frame),
        {at(name): frame[name].sum() for name in NUMBERS},
        {at(name): frame[name].count() for name in NUMBERS},
        [at(name) for name in ("area", "season", "age", "value")],
        [at("years"), at("claims")],
        at("id") if with_id else None,
        at("years"),
    )
    return sorted(map(rows.index, find_totals(rows, sheet, "the book")))


def summed(rows, names=("years", "claims"), **cells):
    return {name: round(rows[name].sum(), 2) for name in names} | cells


BOOK = book()
BY_AREA = [summed(rows, area=area) for area, rows in BOOK.groupby("area")]
TOTALS = {
    "no label": [summed(BOOK)],
    "every number summed": [summed(BOOK, NUMBERS)],
    "a mean among the sums": [summed(BOOK, age=round(BOOK.age.mean(), 1))],
    "rounded": [summed(BOOK, years=round(BOOK.years.sum()))],
    "claims alone": [summed(BOOK, ["claims"])],
    "a feature alone": [summed(BOOK, ["value"])],
    "a label": [summed(BOOK, id="Total général")],
    "a label for a level": [summed(BOOK, NUMBERS, area="Zwischensumme aller Verträge")],
    "a label that we do not know": [summed(BOOK, id="Yhteensä")],
    "subtotals": BY_AREA,
    "subtotals and their total": [*BY_AREA, summed(BOOK)],
}


@pytest.mark.parametrize("with_id", [True, False])
@pytest.mark.parametrize("form", TOTALS)
def test_rows_that_the_policies_add_up_to_are_dropped(form, with_id):
    gappy = BOOK.assign(id=BOOK.id.mask(BOOK.index == 3), age=BOOK.age.mask(BOOK.index % 7 == 3))
    assert totals_in(gappy, *TOTALS[form], with_id=with_id) == [60 + j for j in range(len(TOTALS[form]))]


@pytest.mark.parametrize("with_id", [True, False])
@pytest.mark.parametrize(
    "row",
    [
        summed(BOOK[5:]),
        summed(BOOK[5:], NUMBERS),
        summed(BOOK[:4], area="North Total"),
        summed(BOOK, claims=0),
        BY_AREA[0],
        BOOK[NUMBERS].mean().round(2).to_dict(),
    ],
)
def test_totals_that_do_not_add_up_are_refused(row, with_id):
    with pytest.raises(InputError, match="looks like a row of totals"):
        totals_in(BOOK, row, with_id=with_id)


@pytest.mark.parametrize("with_id", [True, False])
@pytest.mark.parametrize("n", [3, 5, 60])
def test_no_policy_is_taken_for_a_total(n, with_id):
    for seed in range(60):
        policies, rng = book(seed, n).astype(object), np.random.default_rng(seed)
        for row in range(n):
            policies.iloc[row, rng.integers(5)] = None
        assert totals_in(policies, with_id=with_id) == []


def test_a_fleet_with_an_id_is_a_policy_whatever_it_lacks():
    assert totals_in(BOOK, {"id": "F1", "years": 40, "claims": 9}, {**BOOK.iloc[0], "id": "TOTAL-17"}) == []
