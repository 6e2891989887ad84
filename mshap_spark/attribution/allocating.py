"""Settling what contributions start from: the means of the book, or of each coverage's buyers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mshap_spark.attribution.means import BookMeans, book_means, exposure_shifts, total_means
from mshap_spark.attribution.policies import Policies, scan_together
from mshap_spark.attribution.premium import Allocation, Product
from mshap_spark.attribution.recorded import product_in, total_of
from mshap_spark.errors import InputError
from mshap_spark.runs.coverage_record import CoverageRecord, coverage_record
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run
from mshap_spark.spark.scan import Measure
from mshap_spark.stats.experience import ratios


def settle(run: Run, policies: Policies) -> dict[str | None, BookMeans]:
    """Put the means in the run's record, and return them by coverage. None has the whole book's."""
    record, settings, singles = run.record, run.config.attribution, policies.products
    products = _products(run, singles)
    wanted = [
        (each, [book_means(product, settings.mean)]) for each, product in zip(singles, products, strict=True)
    ]
    wanted += [(policies, [measure]) for measure in _of_total(run)]
    found = {
        each.record.coverage: means for (each, _), [means] in zip(wanted, scan_together(wanted), strict=True)
    }
    if not found[None].weight:
        raise InputError(f"There are no policies to take a mean by {settings.mean} over.")
    record.mean_by, record.alpha_rule = settings.mean, settings.alpha_rule
    record.reference_run = run.reference.run_id if run.reference else None
    for each, product in zip(singles, products, strict=True):
        _record_product(run, each.record, product, found[each.record.coverage], found[None])
    if record.state.coverages:
        _record_book(run, record, found[None])
        record.expected_value = total_of(record).expected_value
        record.alpha = sum(own.expected_take_up * (own.alpha or 0) for own in record.state.coverages.values())
    return found


def measures_ahead(run: Run) -> list[Measure[Any]]:
    """Return what an earlier pass can compute for each coverage: its exposure shifts, then its means."""
    measures, mean_by = _of_total(run), run.config.attribution.mean
    for each in Policies.of(run).products:
        shifts = _known_shifts(run, each.record)
        positions = _unknown_shifts(each.record, shifts)
        own = (
            exposure_shifts(positions, mean_by)
            if positions
            else book_means(product_in(each.record, shifts), mean_by)
        )
        measures.append(each.shared(own))
    return measures


def _of_total(run: Run) -> list[Measure[Any]]:
    places = [own.place for own in run.record.state.coverages.values()]
    return [total_means(places, run.config.attribution.mean)] if places else []


def _products(run: Run, singles: list[Policies]) -> list[Product]:
    known = [_known_shifts(run, each.record) for each in singles]
    unknown = [_unknown_shifts(each.record, shifts) for each, shifts in zip(singles, known, strict=True)]
    measures = [[exposure_shifts(each, run.config.attribution.mean)] if each else [] for each in unknown]
    measured = scan_together(list(zip(singles, measures, strict=True)))
    return [
        product_in(each.record, shifts | dict(*more))
        for each, shifts, more in zip(singles, known, measured, strict=True)
    ]


def _reference_for(run: Run, record: Record) -> Record | None:
    return (
        coverage_record(run.reference, record.coverage)
        if run.reference and record.coverage
        else run.reference
    )


def _known_shifts(run: Run, record: Record) -> dict[str, float]:
    """Return the reference run's shift for each part whose model is the same version as that run's."""
    if (reference := _reference_for(run, record)) is None:
        return {}
    same = [part for part in reference.state.exposure_feature if reference.model(part) == record.model(part)]
    return {part: reference.of(part, "shift") for part in same}


def _unknown_shifts(record: Record, known: Mapping[str, float]) -> dict[str, int]:
    """Return the position of the exposure feature in each part whose shift is still to be measured."""
    features = record.state.exposure_feature
    return {part: record.feature_names.index(name) for part, name in features.items() if part not in known}


def _record_product(run: Run, record: Record, product: Product, means: BookMeans, book: BookMeans) -> None:
    allocation = Allocation(product, run.config.attribution.alpha_rule, means.premium, means.raw)
    if reference := _reference_for(run, record):
        allocation = _from_reference(allocation, reference, record.feature_names)
    record.expected_value, record.alpha = allocation.expected_value, allocation.alpha
    record.state.raw_means = dict(zip(record.feature_names, allocation.means.tolist(), strict=True))
    for part, scale in product.scales.items():
        record.set_shift(part, float(scale.shift.sum()))
    _record_book(run, record, means)
    if isinstance(record, CoverageRecord):
        record.keep()
        own = record.own
        own.take_up = means.weight / book.weight if own.coverage.covered else 1.0
        own.expected_take_up = (
            reference.own.expected_take_up if isinstance(reference, CoverageRecord) else own.take_up
        )


def _from_reference(allocation: Allocation, reference: Record, names: list[str]) -> Allocation:
    """Use the reference run's means, so that a policy's contributions do not change with the book."""
    assert reference.expected_value is not None
    means = np.array([reference.state.raw_means.get(name, 0.0) for name in names])
    return replace(allocation, expected_value=reference.expected_value, means=means)


def _record_book(run: Run, record: Record, means: BookMeans) -> None:
    state = record.state
    years, earned, total = means.sums["book"].tolist()
    record.mean_premium = means.premium
    state.years = years if run.config.portfolio.exposure else None
    state.means = {"rows": total / record.n_policies, "exposure": earned / years} if state.years else {}
    state.against_expected = ratios(means.experience)
