"""The pass of the decomposition stage: each component's strength, and its mean by level."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import prod

import numpy as np
import pandas as pd
import pyarrow as pa

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.attribution.level_sums import Coder
from mshap_spark.models.part import Part
from mshap_spark.spark.batches import vector
from mshap_spark.spark.measures import total_by
from mshap_spark.stats.factors import Factor
from mshap_spark.stats.level_means import exposure_weights

Term = tuple[str, ...]  # A component's features. The remainder has none.

KEYS = {"part": "string", "term": "bigint", "cell": "bigint"}
_MOMENTS = "total", "size", "squares", "cross"  # The last is with the margin.
SUMS = ["policies", "exposure", "weight", *_MOMENTS]
_BOOK = -1  # In place of a cell.
_CELLS_AT_ONCE = 2_000_000  # Of components.


@dataclass(frozen=True)
class Terms:
    """Both parts' components under the run's features. Under two log links, the premium's are their sums."""

    parts: Mapping[str, Part]  # Each with its background.
    features: list[str]
    by_part: Mapping[str, list[Term]]

    @classmethod
    def of(cls, parts: Mapping[str, Part], features: list[str], policy: pd.DataFrame) -> "Terms":
        """Any one policy will do: the pairs depend on the trees alone."""
        place = {name: j for j, name in enumerate(features)}
        by_part = {}
        for role, part in parts.items():
            pairs = part.explainer.components(part.rows(policy)).pairs
            names = np.array(part.features, object)
            by_part[role] = [
                *zip(names),
                *(tuple(sorted(pair, key=place.__getitem__)) for pair in names[pairs]),
                (),
            ]
        if [part.link for part in parts.values()] == ["log", "log"]:
            by_part["premium"] = list(dict.fromkeys(term for terms in by_part.values() for term in terms))
        return cls(parts, features, by_part)

    def values(self, policies: pd.DataFrame) -> Iterator[tuple[slice, dict[str, Matrix]]]:
        """Give (terms, n) values by part, for a few policies at a time."""
        size = max(_CELLS_AT_ONCE // max(map(len, self.by_part.values())), 1)
        place = {term: k for k, term in enumerate(self.by_part.get("premium", ()))}
        places = {role: [place[term] for term in self.by_part[role]] for role in self.parts if place}
        for start in range(0, len(policies), size):
            piece, found = policies[start : start + size], {}
            for role, part in self.parts.items():
                each = part.explainer.components(part.rows(piece))
                found[role] = np.vstack([each.main, each.interactions, each.remainder])
            if places:
                found["premium"] = np.zeros((len(place), len(piece)))
                for role, rows in places.items():
                    np.add.at(found["premium"], rows, found[role])
            yield slice(start, start + size), found

    def strongest_pairs(self, policies: pd.DataFrame, most: int) -> dict[str, list[Term]]:
        moments = {part: np.zeros((2, len(terms))) for part, terms in self.by_part.items()}
        for _, found in self.values(policies):
            for part, values in found.items():
                moments[part] += [values.sum(axis=1), (values**2).sum(axis=1)]
        ranked = {part: np.argsort(a**2 / len(policies) - b, stable=True) for part, (a, b) in moments.items()}
        return {
            part: [terms[k] for k in ranked[part] if len(terms[k]) == 2 and not self.is_void(terms[k])][:most]
            for part, terms in self.by_part.items()
        }

    def is_void(self, term: Term) -> bool:
        """Exposure, as a feature, is one year for every policy."""
        return any(f.is_exposure and f.column in term for part in self.parts.values() for f in part.inputs)


@dataclass(frozen=True)
class Components:
    """What a worker is sent. A batch has the models' inputs as raw0, raw1…, and what the coders read."""

    terms: Terms
    coders: Mapping[str, Coder]
    factors: Mapping[str, Factor]
    tabled: Mapping[str, list[int]]  # By part: the terms that are wanted by level.

    def __call__(self, batch: pa.RecordBatch) -> pa.Table:
        names = self.terms.features
        policies = batch.select([f"raw{j}" for j in range(len(names))]).to_pandas().set_axis(names, axis=1)
        codes, exposure = (
            {name: each.of(batch) for name, each in self.coders.items()},
            vector(batch, "exposure"),
        )
        size, found = _CELLS_AT_ONCE // max(sum(map(len, self.tabled.values())), 1), list[pa.Table]()
        for rows in (slice(start, start + size) for start in range(0, len(batch), size)):
            tables = self._tables(
                policies[rows], {name: x[rows] for name, x in codes.items()}, exposure[rows]
            )
            found = [total_by(pa.concat_tables([*found, *tables]), list(KEYS))]
        return found[0]

    def _tables(
        self, policies: pd.DataFrame, codes: Mapping[str, Array], exposure: Vector
    ) -> Iterator[pa.Table]:
        """Terms may number 100,000, so only those wanted by level are kept for every policy."""
        weights = exposure_weights(exposure)
        moments = {part: np.zeros((len(_MOMENTS), len(terms))) for part, terms in self.terms.by_part.items()}
        kept = {part: np.empty((len(tabled), len(weights))) for part, tabled in self.tabled.items()}
        for rows, found in self.terms.values(policies):
            for part, values in found.items():
                w, margins = weights[rows], values.sum(axis=0)
                moments[part] += [values @ w, np.abs(values) @ w, values**2 @ w, values @ (w * margins)]
                kept[part][:, rows] = values[self.tabled[part]]
        for part, terms in self.terms.by_part.items():
            sums = dict(zip(_MOMENTS, moments[part], strict=True))
            yield _sums(part, term=np.arange(len(terms)), cell=_BOOK, weight=weights.sum(), **sums)
            for k, values in zip(self.tabled[part], kept[part], strict=True):
                cells = np.ravel_multi_index([codes[name] for name in terms[k]], self.shape(terms[k]))
                yield _by_cell(part, k, cells, values, exposure)

    def shape(self, term: Term) -> list[int]:
        return [len(self.factors[name].labels) for name in term]

    def n_cells(self, term: Term) -> int:
        return prod(self.shape(term))


def _by_cell(part: str, term: int, cells: Array, values: Vector, exposure: Vector) -> pa.Table:
    weights, occupied = exposure_weights(exposure), np.flatnonzero(np.bincount(cells))
    terms = {"policies": None, "exposure": exposure, "weight": weights, "total": weights * values}
    sums = {name: np.bincount(cells, each)[occupied] for name, each in terms.items()}
    return _sums(part, term=term, cell=occupied, **sums)


def _sums(part: str, **given: Array | float) -> pa.Table:
    n = len(np.atleast_1d(given["total"]))
    keys = {name: np.full(n, given[name], np.int64) for name in ("term", "cell")}
    sums = {name: np.full(n, given.get(name, 0), np.float64) for name in SUMS}
    return pa.table({"part": pa.repeat(part, n)} | keys | sums)


def strengths(sums: pd.DataFrame) -> pd.DataFrame:
    """Give a part's terms' measures, in their order, from its sums."""
    book = sums[sums["cell"] == _BOOK].sort_values("term", ignore_index=True)
    mean, size, squares, cross = (book[name] / book["weight"] for name in _MOMENTS)
    covariance = cross - mean * mean.sum()
    varies = covariance.sum() > 1e-12 * squares.sum()
    return pd.DataFrame(
        {
            "mean": mean,
            "mean_abs": size,
            "strength": np.sqrt((squares - mean**2).clip(lower=0)),
            "share": covariance / covariance.sum() if varies else np.nan,
        }
    )


def effects(sums: pd.DataFrame, terms: list[Term], measure: Components) -> Iterator[pd.DataFrame]:
    """Give a part's mean effects, a term at a time."""
    for k, cells in sums[sums["cell"] != _BOOK].sort_values("cell").groupby("term"):
        found = {
            "effect": cells["total"] / cells["weight"],
            "n_policies": cells["policies"].astype(np.int64),
            "exposure": cells["exposure"],
            **named(terms[k]),
            **dict.fromkeys(["other_level", "other_level_order"]),
        }
        levels = np.unravel_index(cells["cell"], measure.shape(terms[k]))
        for prefix, name, codes in zip(("", "other_"), terms[k], levels, strict=False):
            labels = np.array(measure.factors[name].labels, object)
            found |= {f"{prefix}level": labels[codes], f"{prefix}level_order": codes + 1}
        yield pd.DataFrame(found)


def named(term: Term) -> dict[str, str | None]:
    feature, other, *_ = *term, None, None
    return {"kind": ("remainder", "main", "pair")[len(term)], "feature": feature, "other_feature": other}
