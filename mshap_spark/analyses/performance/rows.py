"""Turn one part's assessment into the rows of the tables that compare prices with claims."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mshap_spark.analyses.common.segments import filled_levels
from mshap_spark.analyses.performance import tables as t
from mshap_spark.analyses.performance.config import CHALLENGER, CHAMPION, OF_LEVEL, PerformanceConfig
from mshap_spark.analyses.performance.intervals import Estimate
from mshap_spark.analyses.performance.metrics import Assessment
from mshap_spark.analyses.performance.moments import Groups
from mshap_spark.analyses.performance.sums import RATIO
from mshap_spark.arrays import Matrix
from mshap_spark.storage.table import Table

_LORENZ_STEPS = 100
_BOUNDS = {"gini": (-1, 1), "normalised_gini": (-1, 1), "deviance_explained": (-np.inf, 1)}

Row = dict[str, Any]
ByLevel = Mapping[str, tuple[Sequence[str], Matrix]]  # By feature: its levels, and their `Moments`.


def rows_of(
    found: Assessment,
    part: str,
    by_model: Mapping[str, ByLevel],
    names: Mapping[str, str],
    settings: PerformanceConfig,
) -> Iterator[tuple[Table, Row]]:
    """`names` has each model's title."""
    estimates = {
        model: found.estimates(model, settings.is_level_comparable(model, part)) for model in by_model
    }
    counts = {"n_policies": found.counts.n_policies, "n_claimants": found.counts.n_claimants}
    for model, by_level in by_model.items():
        own: dict[Table, Iterator[Row]] = {
            t.MODEL_METRICS: (
                _metric(*each) | counts | {"model_name": names[model]} for each in estimates[model].items()
            ),
            t.LIFT: _bins(found.groups(found.steps(model, settings.bins))),
            t.LORENZ_CURVE: _lorenz(found.groups(found.steps(model, _LORENZ_STEPS))),
            t.ACTUAL_VS_EXPECTED: _levels(found, by_level, settings.is_level_comparable(model, part)),
        }
        yield from ((table, row | {"model": model}) for table, rows in own.items() for row in rows)
    if CHALLENGER in by_model:
        yield from ((t.MODEL_COMPARISON, row) for row in _compared(found, part, estimates, settings))
        sums = found.steps(RATIO, settings.bins)
        for row, challenger in zip(_bins(found.groups(sums)), sums[-1], strict=True):
            yield t.DOUBLE_LIFT, row | {CHAMPION: row["expected"], CHALLENGER: challenger}


def _metric(name: str, estimate: Estimate) -> Row:
    lower, upper = np.clip(estimate.interval, *_BOUNDS.get(name, (min(estimate.value, 0), np.inf)))
    return {"metric": name, "value": estimate.value, "lower_ci": lower, "upper_ci": upper}


def _compared(
    found: Assessment, part: str, estimates: Mapping[str, Mapping[str, Estimate]], settings: PerformanceConfig
) -> Iterator[Row]:
    for name, champion in estimates[CHAMPION].items():
        challenger = estimates[CHALLENGER][name]
        change = challenger.less(champion)
        has_verdict = name not in OF_LEVEL or settings.is_level_comparable(CHALLENGER, part)
        yield {
            "metric": name,
            CHAMPION: champion.value,
            CHALLENGER: challenger.value,
            "difference": change.value,
            **dict(zip(("lower_ci", "upper_ci"), change.interval, strict=True)),
            "verdict": found.verdict(name, champion, challenger) if has_verdict else None,
            "decides": name == settings.deciding_metric(part),
        }


def _totals(groups: Groups) -> list[Row]:
    sums, names = groups.sums, ("exposure", "actual", "expected", "lower_ci", "upper_ci")
    columns = sums.weight, sums.actual, sums.expected, *groups.interval
    return [dict(zip(names, values, strict=True)) for values in zip(*columns, strict=True)]


def _bins(groups: Groups) -> Iterator[Row]:
    return (row | {"bin": k} for k, row in enumerate(_totals(groups), 1))


def _lorenz(groups: Groups) -> Iterator[Row]:
    yield {"exposure_share": 0.0, "actual_share": 0.0}
    weight, names = groups.sums.weight.cumsum(), ("exposure_share", "actual_share", "lower_ci", "upper_ci")
    for values in zip(weight / weight[-1], *groups.running_shares, strict=True):
        yield dict(zip(names, values, strict=True))


def _levels(found: Assessment, by_level: ByLevel, as_priced: bool) -> Iterator[Row]:
    n_tests = sum(int(np.count_nonzero(sums[0])) for _, sums in by_level.values())
    for feature, (levels, sums) in by_level.items():
        groups = found.groups(sums)
        totals, scores, flags = _totals(groups), groups.against_book, groups.flags(n_tests, as_priced)
        for k, row in filled_levels(levels, groups.sums.n):
            yield row | totals[k] | {"feature": feature, "z_score": scores[k], "is_flagged": bool(flags[k])}
