"""The decomposition's pass: the sums behind each component's strength and its means by level."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import prod

import numpy as np
import pandas as pd
import pyarrow as pa

from mshap_spark.analyses.common.level_sums import Coder
from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.models.part import Part
from mshap_spark.parts import PARTS, PREMIUM
from mshap_spark.spark.batches import vector
from mshap_spark.spark.measures import total_by
from mshap_spark.stats.factors import Factor
from mshap_spark.stats.level_means import exposure_weights

Term = tuple[str, ...]  # A component's features. The remainder has none.

KEYS = "part", "term", "cell"
MOMENTS = "total", "size", "squares", "cross"  # `cross` is the product with the margin.
_SUMS = ["policies", "exposure", "weight", *MOMENTS]
WHOLE_BOOK = -1  # The `cell` of a term's sums over all policies.
_CELLS_AT_ONCE = 2_000_000  # Terms × policies. It bounds a worker's memory.


@dataclass(frozen=True)
class Terms:
    """Each part's components, by their features. If every link is a log, the premium's are their sums."""

    parts: Mapping[str, Part]  # Each with its background.
    features: list[str]
    by_part: Mapping[str, list[Term]]

    @classmethod
    def of(cls, parts: Mapping[str, Part], features: list[str], policy: pd.DataFrame) -> "Terms":
        """List the terms. Any one policy will do, since the pairs depend on the trees alone."""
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
        if len(parts) == len(PARTS) and all(part.link == "log" for part in parts.values()):
            by_part[PREMIUM] = list(dict.fromkeys(term for terms in by_part.values() for term in terms))
        return cls(parts, features, by_part)

    def values(self, policies: pd.DataFrame) -> Iterator[tuple[slice, dict[str, Matrix]]]:
        """Yield a slice of a few policies at a time, with each part's (terms, n) values for it."""
        size = max(_CELLS_AT_ONCE // max(map(len, self.by_part.values())), 1)
        place = {term: k for k, term in enumerate(self.by_part.get(PREMIUM, ()))}
        places = {
            role: [place[term] for term in self.by_part[role]]
            for role in self.parts
            if place and role != PREMIUM
        }
        for start in range(0, len(policies), size):
            piece = policies[start : start + size]
            found = {}
            for role, part in self.parts.items():
                each = part.explainer.components(part.rows(piece))
                found[role] = np.vstack([each.main, each.interactions, each.remainder])
            if places:
                found[PREMIUM] = np.zeros((len(place), len(piece)))
                for role, rows in places.items():
                    np.add.at(found[PREMIUM], rows, found[role])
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
        """Say whether a term involves exposure, which is held at one year and so has no effect."""
        return any(f.is_exposure and f.column in term for part in self.parts.values() for f in part.inputs)


@dataclass(frozen=True)
class Components:
    """Turns a batch into sums by part, term and cell, on the workers.

    A batch has the models' inputs as raw0, raw1…, and the columns that the coders read.
    """

    terms: Terms
    coders: Mapping[str, Coder]
    factors: Mapping[str, Factor]
    tabled: Mapping[str, list[int]]  # By part: the terms that are wanted by level.

    def __call__(self, batch: pa.RecordBatch) -> pa.Table:
        names = self.terms.features
        policies = batch.select([f"raw{j}" for j in range(len(names))]).to_pandas().set_axis(names, axis=1)
        codes = {name: each.of(batch) for name, each in self.coders.items()}
        exposure = vector(batch, "exposure")
        size = _CELLS_AT_ONCE // max(sum(map(len, self.tabled.values())), 1)
        found: list[pa.Table] = []
        for rows in (slice(start, start + size) for start in range(0, len(batch), size)):
            tables = self._tables(
                policies[rows], {name: x[rows] for name, x in codes.items()}, exposure[rows]
            )
            found = [total_by(pa.concat_tables([*found, *tables]), KEYS)]
        return found[0]

    def _tables(
        self, policies: pd.DataFrame, codes: Mapping[str, Array], exposure: Vector
    ) -> Iterator[pa.Table]:
        """There may be 100,000 terms, so only the `tabled` ones are kept for every policy."""
        weights = exposure_weights(exposure)
        moments = {part: np.zeros((len(MOMENTS), len(terms))) for part, terms in self.terms.by_part.items()}
        kept = {part: np.empty((len(tabled), len(weights))) for part, tabled in self.tabled.items()}
        for rows, found in self.terms.values(policies):
            for part, values in found.items():
                w, margins = weights[rows], values.sum(axis=0)
                moments[part] += [values @ w, np.abs(values) @ w, values**2 @ w, values @ (w * margins)]
                kept[part][:, rows] = values[self.tabled[part]]
        for part, terms in self.terms.by_part.items():
            sums = dict(zip(MOMENTS, moments[part], strict=True))
            yield _sums(part, term=np.arange(len(terms)), cell=WHOLE_BOOK, weight=weights.sum(), **sums)
            for k, values in zip(self.tabled[part], kept[part], strict=True):
                cells = np.ravel_multi_index([codes[name] for name in terms[k]], self.shape(terms[k]))
                yield _by_cell(part, k, cells, values, exposure)

    def shape(self, term: Term) -> list[int]:
        return [len(self.factors[name].labels) for name in term]

    def n_cells(self, term: Term) -> int:
        return prod(self.shape(term))


def _by_cell(part: str, term: int, cells: Array, values: Vector, exposure: Vector) -> pa.Table:
    weights = exposure_weights(exposure)
    occupied = np.flatnonzero(np.bincount(cells))
    terms = {"policies": None, "exposure": exposure, "weight": weights, "total": weights * values}
    sums = {name: np.bincount(cells, each)[occupied] for name, each in terms.items()}
    return _sums(part, term=term, cell=occupied, **sums)


def _sums(part: str, **given: Array | float) -> pa.Table:
    n = len(np.atleast_1d(given["total"]))
    keys = {name: np.full(n, given[name], np.int64) for name in ("term", "cell")}
    sums = {name: np.full(n, given.get(name, 0), np.float64) for name in _SUMS}
    return pa.table({"part": pa.repeat(part, n)} | keys | sums)
