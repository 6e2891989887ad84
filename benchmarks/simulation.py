"""The simulation of Matthews and Hartman, "mSHAP: SHAP Values for Two-Part Models", and its timing.

    python -m benchmarks.simulation

Section 4 has three features. Appendix C.2 has 10 to 50, and does not print its equations, so those are ours.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import shap
from sklearn.ensemble import GradientBoostingRegressor
from threadpoolctl import threadpool_limits

from benchmarks.common import print_table, require_agreement
from mshap_spark import load_part, mshap
from mshap_spark.analyses.fidelity.closeness import THETA_1, closeness
from mshap_spark.attribution.mshap import RULES
from mshap_spark.attribution.score import scores_of
from mshap_spark.attribution.shapley.background import Background
from mshap_spark.attribution.shapley.fitting import Effort, fit_and_test
from mshap_spark.config.sections import AttributionConfig
from mshap_spark.models.game import games
from mshap_spark.parts import PARTS, premium_of
from mshap_spark.stats.shapley import exact_shapley

N_ROWS, SEED = 100, 15
PRINTED = {"absolute": 2.27, "squared": 2.21, "uniform": 2.20, "raw": 1.99}
PRINTED_WIDE = {"absolute": 2.13, "squared": 2.12, "uniform": 2.13, "raw": 2.00}


@dataclass(frozen=True)
class Pair:
    """Two fitted models. Their training rows are both the book and the background."""

    rows: pd.DataFrame
    models: list[GradientBoostingRegressor]

    @classmethod
    def fitted(cls, x: np.ndarray, *targets: np.ndarray) -> "Pair":
        models = [GradientBoostingRegressor(min_samples_leaf=2, random_state=0).fit(x, y) for y in targets]
        return cls(pd.DataFrame(x).add_prefix("f"), models)

    def by_rule(self, rules: tuple[str, ...] = RULES) -> dict[str, np.ndarray]:
        parts = [load_part(model) for model in self.models]
        given = [*(part.shap_values(self.rows) for part in parts), *(part.base_value for part in parts)]
        return {rule: mshap(*given, alpha=rule).values for rule in rules}

    def by_method(self) -> dict[str, np.ndarray]:
        """Add the method `shapley` to the rules, with its default settings."""
        parts, settings = dict(zip(PARTS, map(load_part, self.models), strict=True)), AttributionConfig()
        scores = scores_of(parts, self.rows)
        book = Background(
            self.rows, np.full(N_ROWS, 1 / N_ROWS), premium_of(s.prices for s in scores.values())
        )
        trial = fit_and_test(parts, book, Effort(settings.target_error, settings.max_trees, settings.seed))
        values = trial.estimator.values(self.rows, scores)
        return self.by_rule() | {"shapley": values - values.mean(axis=0)}

    def exact(self) -> np.ndarray:
        parts = [load_part(model) for model in self.models]
        return np.array(
            [exact_shapley(g.worth()) for g in games(parts, self.rows, self.rows, np.ones(N_ROWS))]
        )

    def kernel_shap(self, n_rows: int = N_ROWS) -> np.ndarray:
        first, second = self.models
        explainer = shap.KernelExplainer(lambda x: first.predict(x) * second.predict(x), self.rows.to_numpy())
        np.random.seed(SEED)  # KernelSHAP draws from NumPy's global generator.
        return explainer.shap_values(self.rows[:n_rows].to_numpy(), l1_reg=False, silent=True)


def narrow_pairs() -> Iterator[Pair]:
    rng = np.random.RandomState(SEED)
    a, b, c = (rng.uniform(*limits, N_ROWS) for limits in ((-10, 10), (0, 20), (-5, -1)))
    sums = [a + b + c, 2 * a + 2 * b + 3 * c]
    others = [a * b * c, a**2 * b**3 * c**4, (a + b) / (a + b + c), a * b / (a + a * b + a**2 * c**2)]
    for targets in product(sums, sums + others):
        yield Pair.fitted(np.column_stack([a, b, c]), *targets)


def wide_pair(p: int) -> Pair:
    """A sum, times a weighted sum with products of neighbours."""
    x = np.random.RandomState(SEED).uniform(-1, 1, (N_ROWS, p))
    return Pair.fitted(x, x.sum(axis=1), x @ np.linspace(1, 3, p) + (x[:, 1:] * x[:, :-1]).sum(axis=1))


def as_published(s: np.ndarray, k: np.ndarray) -> float:
    """The published table's λ1 has 2θ1 on top, and gives each wrong sign its feature's least value."""
    least = [np.minimum(1, (2 * t / (np.abs(s) + np.abs(k) + t)).min(axis=0)) for t in THETA_1]
    found = closeness(s, k)
    return found.score - found.direction_score + float(np.where(s * k > 0, 1, np.mean(least, axis=0)).mean())


def scores(cases: list[tuple[dict[str, np.ndarray], np.ndarray]]) -> pd.DataFrame:
    """Give each rule's means over the cases."""
    rows = [
        {"rule": rule, "published": as_published(s[: len(k)], k), **closeness(s[: len(k)], k)._asdict()}
        for by_rule, k in cases
        for rule, s in by_rule.items()
    ]
    return pd.DataFrame(rows).groupby("rule", sort=False).mean()


def print_scores(title: str, found: pd.DataFrame, printed: dict[str, float]) -> None:
    lines = []
    for r in found.itertuples():
        paper = f"{printed[r.Index]:.2f}" if r.Index in printed else ""
        shares = (f"{share:.1%}" for share in (r.same_sign, r.same_rank, r.relative_error))
        lines.append([f"`{r.Index}`", paper, f"{r.published:.3f}", f"{r.score:.3f}", *shares])
    head = ["Rule", "The paper", "Table's formula", "Printed formula", "Same sign", "Same rank", "Error"]
    print_table(title, head, lines)


def timed(work: Callable[..., object], *arguments: object) -> tuple[float, object]:
    began = time.process_time()
    found = work(*arguments)
    return time.process_time() - began, found


def main() -> None:
    pairs = list(narrow_pairs())
    cases = [(pair.by_method(), pair.exact()) for pair in pairs]
    print_scores("Three features", scores(cases), PRINTED)

    wide, lines = [], []
    for pair in pairs[0], *map(wide_pair, (10, 20, 30, 40, 50)):
        n_rows = N_ROWS if pair is pairs[0] else 20
        (ours, _), (theirs, k) = timed(pair.by_rule, ("absolute",)), timed(pair.kernel_shap, n_rows)
        if pair is pairs[0]:
            require_agreement("KernelSHAP on three features", np.abs(k - cases[0][1]).max())
        else:
            wide.append((pair.by_method(), k))
        ours, theirs = 1e3 * ours / N_ROWS, 1e3 * theirs / n_rows
        lines.append([str(pair.rows.shape[1]), f"{ours:.2f}", f"{theirs:,.0f}", f"{theirs / ours:,.0f}"])
    print_scores("10 to 50 features, against KernelSHAP on 20 rows each", scores(wide), PRINTED_WIDE)
    print_table("Milliseconds a row", ["Features", "mSHAP, with its set-up", "KernelSHAP", "Times"], lines)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
