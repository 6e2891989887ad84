"""The paper's second step: a model for each segment, tried on held-out policies.

Each is the pooled model's price times a correction with a term for each feature. One such correction for
all the policies comes first, so that what any refit would gain is not put down to the segments.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mshap_spark.analyses.xper.metrics import Metric
from mshap_spark.analyses.xper.sample import Sample
from mshap_spark.arrays import Array, Vector
from mshap_spark.parts import KINDS
from mshap_spark.stats.deviance import positive, unit_deviance

# By family. XGBoost's default Tweedie power is 1.5, as ours is.
_OBJECTIVES = {"poisson": "count:poisson", "gamma": "reg:gamma", "tweedie": "reg:tweedie"}
_STUMPS: dict[str, Any] = {"max_depth": 1, "eta": 0.3, "min_child_weight": 10, "nthread": 1}
_STOPPING = 0.8  # Policies whose `split` is this or more decide when boosting stops.
_MOST_ROUNDS, _PATIENCE = 400, 20


def two_step(sample: Sample, segments: Array, metric: Metric) -> Iterator[dict[str, Any]]:
    """Yield the rows of xper_two_step. The segments must depend on the features alone."""
    trial = _Trial(sample, metric, sample.actual.clip(min=0), metric.volumes(sample.weights, sample.years))
    refitted = trial.corrected(np.arange(len(segments)), positive(sample.predicted))
    own = refitted.copy()
    for segment in np.unique(segments):
        rows = np.flatnonzero(segments == segment)
        own[rows] = trial.corrected(rows, refitted)
    for segment in None, *np.unique(segments).tolist():
        rows = np.flatnonzero(sample.is_held_out & (segments == segment if segment else True))
        if len(rows) < 2:
            continue
        for name, baseline in ("pooled", sample.predicted), ("refitted", refitted):
            yield {"segment": segment, "against": name} | trial.compare(rows, own[rows], baseline[rows])


@dataclass(frozen=True)
class _Trial:
    sample: Sample
    metric: Metric
    rates: Vector  # What the corrections are fitted to, with their weights.
    volumes: Vector

    def corrected(self, rows: Array, prices: Vector) -> Vector:
        """Return these rows' prices corrected by boosted stumps, or unchanged if that fails validation."""
        import xgboost

        is_check = self.sample.split[rows] >= _STOPPING
        fitted, checked = rows[~is_check & ~self.sample.is_held_out[rows]], rows[is_check]
        if not (self.sample.questions and self.rates[fitted].any() and self.rates[checked].any()):
            return prices[rows]

        def data(at: Array) -> Any:
            known: dict[str, Any] = {"weight": self.volumes[at], "base_margin": np.log(prices[at])}
            return xgboost.DMatrix(self.sample.design[at], self.rates[at], nthread=1, **known)

        model = xgboost.train(
            _STUMPS | {"objective": _OBJECTIVES[KINDS[self.metric.settings.part].family]},
            data(fitted),
            _MOST_ROUNDS,
            evals=[(data(checked), "check")],
            early_stopping_rounds=_PATIENCE,
            verbose_eval=False,
        )
        boosted = model.predict(data(rows), iteration_range=(0, model.best_iteration + 1)).astype(np.float64)
        change, _ = self._deviance_change(checked, boosted[is_check], prices[checked])
        return boosted if change < 0 else prices[rows]

    def compare(self, rows: Array, own: Vector, baseline: Vector) -> dict[str, Any]:
        """Compare two sets of prices on these rows.

        A gain must show in the deviance too, as MAE or accuracy can reward a mere shift in the price level.
        """
        actual, years, weights = self.sample.actual[rows], self.sample.years[rows], self.sample.weights[rows]
        ours, theirs = (
            self.metric.scores(actual, years, prices, self.metric.nuisance(actual, weights, prices))
            for prices in (own, baseline)
        )
        change, error = _mean(ours - theirs, weights)
        loss, loss_error = self._deviance_change(rows, own, baseline)
        sign = self.metric.sign if np.isfinite(change) else None
        return {
            "n_policies": len(rows),
            "value_against": _mean(theirs, weights)[0],
            "value": _mean(ours, weights)[0],
            "change": change,
            "std_error": error,
            "is_gain": sign and bool(sign * change > 2 * error and loss < -2 * loss_error),
        }

    def _deviance_change(self, rows: Array, own: Vector, baseline: Vector) -> tuple[float, float]:
        power = KINDS[self.metric.settings.part].power
        ours, theirs = (unit_deviance(self.rates[rows], positive(each), power) for each in (own, baseline))
        return _mean(ours - theirs, self.volumes[rows])


def _mean(values: Vector, weights: Vector) -> tuple[float, float]:
    """Return the weighted mean and its standard error."""
    shares = weights / weights.sum()
    return float(shares @ values), float(np.linalg.norm(shares * (values - shares @ values)))
