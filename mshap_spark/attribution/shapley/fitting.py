"""Fit more trees until the estimates are close enough, then test them on policies that were set aside."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mshap_spark.attribution.score import Scores, scores_of
from mshap_spark.attribution.shapley.background import Background
from mshap_spark.attribution.shapley.boosting import Booster
from mshap_spark.attribution.shapley.direct import Oracle, Truth
from mshap_spark.attribution.shapley.estimator import Estimator, Fit
from mshap_spark.attribution.shapley.gaps import with_gaps_filled
from mshap_spark.attribution.shapley.surrogate import levels_in
from mshap_spark.display.progress import doing
from mshap_spark.models.part import Part, any_slow
from mshap_spark.parts import premium_of

MOST_HELD_OUT = 200  # Policies to test on, and as many to choose with.

_MOST_ROWS, _MOST_CELLS = 20_000, 1_000_000  # Of a background.
_FEWEST_TREES, _GROWTH = 25, 4
_AIM = 0.8  # Of the target, since the test's sample will differ from the choice's.
_NOISES = 1.0, 1.3  # Of the target, in the test's truth and the choice's.
_LEAST_GAIN = 0.98  # More trees must beat this share of the error, to be worth running on the whole book.


class Effort(NamedTuple):
    error: float
    trees: int
    seed: int


class Trial(NamedTuple):
    estimator: Estimator
    error: float
    noise: float
    n_tested: int
    is_spent: bool = False  # The budget ended before the fit was satisfied.


class _Sample(NamedTuple):
    frame: pd.DataFrame
    scores: Scores
    truth: Truth


def fit_and_test(parts: Mapping[str, Part], pool: Background, effort: Effort) -> Trial:
    """The pool must be in random order. Its first policies test, the next choose, and the rest train."""
    rng, k = np.random.default_rng([effort.seed, 0]), min(MOST_HELD_OUT, max(len(pool) // 10, 1))
    size = min(_MOST_ROWS, _MOST_CELLS // pool.frame.shape[1])
    tested, choosing, training = pool.frame[:k], pool.frame[k : 2 * k], pool.frame[2 * k :]
    # The oracle draws a background of its own, so that the error includes the sampling of the fit's.
    ours, theirs = pool.thinned(size, rng), pool.thinned(size, rng)
    estimator = Estimator.of(parts, Fit(ours, levels_in(training)))
    with doing("solving a sample directly"):
        test, choice = _solved(
            parts, estimator, theirs, [tested, choosing if len(choosing) else tested], effort
        )
    estimator, error = _improved(parts, estimator, training, choice, effort)
    return _tested(estimator, test)._replace(is_spent=error > _AIM * effort.error)


def retest(estimator: Estimator, parts: Mapping[str, Part], policies: Background, effort: Effort) -> Trial:
    """Test an earlier run's fit on this book's policies."""
    with doing("solving a sample directly"):
        [test] = _solved(parts, estimator, estimator.fit.background, [policies.frame], effort)
    return _tested(estimator, test)


def _tested(estimator: Estimator, test: _Sample) -> Trial:
    error = test.truth.error_of(estimator.values(test.frame, test.scores))
    return Trial(estimator, error, test.truth.noise, len(test.frame))


def _improved(
    parts: Mapping[str, Part], estimator: Estimator, training: pd.DataFrame, choice: _Sample, effort: Effort
) -> tuple[Estimator, float]:
    """Return the best estimator within the budget, and its error on the choice's sample."""
    best, least = _blended(estimator, choice)
    if least <= _AIM * effort.error or not len(training) or not effort.trees:
        return best, least
    rng, models = np.random.default_rng([effort.seed, 1]), list(parts.values())
    booster = Booster(models, with_gaps_filled(models, training, rng), estimator)
    for n_trees in _sizes(effort.trees):
        with doing(f"{least:.1%} from Shapley values, fitting {n_trees:,} trees"):
            estimator, error = _blended(estimator.with_surrogate(booster.fitted(n_trees, rng)), choice)
        if error < max(_LEAST_GAIN * least, _AIM * effort.error):
            best, least = estimator, error
        if least <= _AIM * effort.error:
            break
    return best, least


def _sizes(budget: int) -> list[int]:
    """Each try starts afresh, since later trees undo the errors of earlier ones badly."""
    fewer = budget // _GROWTH
    return [*_sizes(fewer), budget] if fewer >= _FEWEST_TREES else [budget]


def _blended(estimator: Estimator, choice: _Sample) -> tuple[Estimator, float]:
    terms = estimator.terms(choice.frame, choice.scores)
    blend = terms.best_blend(choice.truth.values)
    return estimator.with_blend(blend), choice.truth.error_of(terms.blended(blend))


def _solved(
    parts: Mapping[str, Part],
    estimator: Estimator,
    background: Background,
    frames: list[pd.DataFrame],
    effort: Effort,
) -> Iterator[_Sample]:
    guide, is_slow = estimator.guide, any_slow(parts.values())
    theirs = np.zeros(background.frame.shape) if is_slow else guide.effects(guide.scores(background.frame))
    for k, (frame, noise) in enumerate(zip(frames, _NOISES, strict=False)):
        scores = scores_of(parts, frame)
        own = np.zeros(frame.shape) if is_slow else guide.effects(guide.scores(frame, scores))
        prices = premium_of(each.prices for each in scores.values())
        oracle = Oracle.of(list(parts.values()), background, frame, prices, np.vstack([theirs, own]))
        yield _Sample(frame, scores, oracle.truth(noise * effort.error, [effort.seed, 2 + k]))
