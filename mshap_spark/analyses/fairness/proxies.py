"""The proxy check: each feature's contributions, against the groups of each protected column.

A contribution holds a share of the feature's interactions, so even a constant feature's can follow a
protected column. Averaged by the feature's own level, it follows that column only as far as the feature does.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.analyses.common.level_sums import Coder, LevelSums
from mshap_spark.analyses.common.structure import structure
from mshap_spark.analyses.fairness.groups import Groups
from mshap_spark.analyses.fairness.statistics import association, split_levels
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.attribution.policies import Policies
from mshap_spark.portfolio.features import feature_keys
from mshap_spark.spark.measures import totals_by
from mshap_spark.spark.sampling import row_key
from mshap_spark.spark.scan import scan
from mshap_spark.stats.factors import Factor

_KEYS = ["protected", "feature", "level", "group"]


@dataclass(frozen=True)
class Proxies:
    policies: Policies
    groups: Groups
    sums: pd.DataFrame  # By protected column and its group, and feature and its level.

    @classmethod
    def measured(cls, policies: Policies, groups: Groups, inputs: DataFrame) -> "Proxies":
        """Add up the contributions of the unprotected features, by level and protected group.

        `inputs` is the portfolio, with `policy_id`, the features and the protected columns.
        """
        protected = [factor.name for factor in groups.factors if factor.name in policies.traits]
        # Not the user's bands and groups, which could hide a proxy by merging its levels.
        levels = structure(policies, RelativitiesConfig(exclude=protected))
        if not levels:
            return cls(policies, groups, pd.DataFrame(columns=[*_KEYS, "policies"]))
        joined = _joined(policies, inputs, list(levels))
        coders = {policies.position(name): _coder(each.sums) for name, each in levels.items()}
        return cls(policies, groups, _cross_sums(policies, groups, joined, coders))

    @property
    def counts(self) -> list[int]:
        """The number of policies behind each pair of a protected column and a feature."""
        return self.sums.groupby(["protected", "feature"])["policies"].sum().astype(int).tolist()

    def rows(self, max_association: float, sparse_below: int) -> Iterator[dict[str, Any]]:
        """Yield the rows of proxies. A column with fewer than two known groups has none."""
        for (k, j), cells in self.sums.groupby(["protected", "feature"]):
            factor, feature = self.groups.factors[k], self.policies.record.feature_names[j]
            if len(set(cells["group"]) - {factor.missing}) < 2:
                continue
            for part in (
                part for part in self.policies.record.rated_parts if self.policies.uses(part, feature)
            ):
                found = _measures(cells, part, factor, sparse_below)
                scale = "log" if self.policies.effects.start(part) is None else "response"
                row = {"protected": factor.name, "part": part, "feature": feature, "scale": scale}
                yield row | found | {"is_strong": found["association"] > max_association}


def _coder(sums: LevelSums) -> Coder:
    """Split the bands finely. A numeric code, such as an occupation's, would vanish in a band's mean."""
    return replace(sums.coder, codes=split_levels(sums.codes, sums.by_bin.sums["policies"].to_numpy()))


def _joined(policies: Policies, inputs: DataFrame, features: list[str]) -> DataFrame:
    """Join the SHAP values to the portfolio, since part_shap has only the models' columns.

    Ids may repeat, so the key includes the features. Policies with equal features have equal SHAP values.
    """
    identity = ["policy_id", *feature_keys(policies.traits)]
    key = row_key([F.col(name) for name in identity])
    carried = policies.effects.columns
    values = policies.frame.withColumn("key", key).select("key", *carried, *map(policies.value, features))
    return (
        inputs.withColumn("key", key)
        .drop(*identity, "kept_values")
        .join(values.dropDuplicates(["key"]), "key")
    )


def _cross_sums(
    policies: Policies, groups: Groups, joined: DataFrame, coders: Mapping[int, Coder]
) -> pd.DataFrame:
    effects, sizes = policies.effects, [len(factor.labels) for factor in groups.factors]

    def tables(batch: pa.RecordBatch) -> Iterator[pa.Table]:
        w, parts, codes = groups.weights(batch), effects.of(batch), groups.codes(batch)
        for j, coder in coders.items():
            levels, terms = coder.of(batch), {"policies": np.ones(len(w)), "w": w, "ww": w * w}
            for part, each in parts.items():
                phi = each.contributions[:, j]
                terms |= {f"{part}_phi": w * phi, f"{part}_phi2": w * phi * phi}
            for k, size in enumerate(sizes):
                which, cells = pd.factorize(levels * size + codes[k])
                keys = np.full(len(cells), k), np.full(len(cells), j), *np.divmod(cells, size)
                sums = {name: np.bincount(which, term) for name, term in terms.items()}
                yield pa.table(dict(zip(_KEYS, keys, strict=True)) | sums)

    return scan(joined, totals_by(lambda batch: pa.concat_tables(tables(batch)), _KEYS))[0]


def _measures(cells: pd.DataFrame, part: str, factor: Factor, sparse_below: int) -> dict[str, Any]:
    """Return one feature's associations with a protected column, and its dearest and cheapest groups.

    Policies whose group is unknown count only in the levels' means. As a group, they would dilute any proxy.
    """
    by_level = cells.groupby("level")[["w", f"{part}_phi"]].transform("sum")
    own = by_level[f"{part}_phi"] / by_level["w"]
    sums = cells.assign(own=cells["w"] * own, own2=cells["w"] * own**2).groupby("group").sum()
    sums, labels = sums.drop(factor.missing, errors="ignore"), factor.labels
    weights, n_effective = sums["w"].to_numpy(), sums["w"].sum() ** 2 / sums["ww"].sum()
    totals, squares = sums[["own", f"{part}_phi"]].to_numpy(), sums[["own2", f"{part}_phi2"]].sum().to_numpy()
    strengths = association(weights, totals, squares, n_effective).tolist()
    found: dict[str, Any] = dict(zip(["association", "shap_association"], strengths, strict=True))
    means = (sums["own"] / sums["w"])[sums["policies"] >= sparse_below]
    found["gap"] = float(np.ptp(means)) if len(means) > 1 else None
    differ = (found["gap"] or 0) > 1e-9 * means.abs().max()
    found["highest_level"] = labels[means.idxmax()] if differ else None
    found["lowest_level"] = labels[means.idxmin()] if differ else None
    return found
