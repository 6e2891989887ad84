"""The parts' own SHAP values, measured against the policies that matter most to the premium's."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.attribution.score import Score, Scores, score
from mshap_spark.attribution.shapley.background import Background
from mshap_spark.errors import InputError
from mshap_spark.links import LINKS
from mshap_spark.models.part import Part

_ROWS = 2_000
_LINEAR_ROWS = 20_000  # For a premium that is one model's own output. Its SHAP values are the answer.


@dataclass(frozen=True)
class Guide:
    """Interventional SHAP values of each part. In a product a dear policy counts for more, so it does here.

    A part that has no quick interventional values lends its usual ones.
    """

    rows: pd.DataFrame  # What the values are measured against.
    parts: dict[str, Part]
    borrowed: frozenset[str]
    scales: dict[str, float]  # By part: about how much its log price moves with its margin.

    @classmethod
    def of(cls, parts: Mapping[str, Part], background: Background) -> "Guide":
        is_linear = [part.link for part in parts.values()] == ["identity"]
        rows = background.evenly(_LINEAR_ROWS, 0) if is_linear else background.evenly(_ROWS, 1)
        found = {name: _against(part, rows) for name, part in parts.items()}
        borrowed = frozenset(name for name in parts if found[name] is parts[name])
        return cls(rows, found, borrowed, {name: _scale(part, rows) for name, part in parts.items()})

    def scores(self, frame: pd.DataFrame, usual: Scores | None = None) -> Scores:
        """Give the parts' `usual` scores where they are known, to spare computing those again."""
        known = {name: usual[name] for name in self.borrowed} if usual else {}
        return {
            name: _without_exposure(known.get(name) or score(part, frame), part, frame)
            for name, part in self.parts.items()
        }

    def effects(self, scores: Scores) -> Matrix:
        """Return each feature's effect on the log premium. It is exact under log links, and else rough."""
        return np.sum([self.scales[name] * each.shap for name, each in scores.items()], axis=0)

    def for_workers(self) -> "Guide":
        parts = {name: part.for_workers() for name, part in self.parts.items()}
        return replace(self, rows=self.rows[:0], parts=parts)


def _against(part: Part, rows: pd.DataFrame) -> Part:
    with suppress(InputError):
        explainer = part.explainer.interventional(len(rows), np.arange(len(part.inputs)))
        if not explainer.slow_because:
            kept = np.linspace(0, len(rows) - 1, explainer.background_rows).round().astype(int)
            explainer = explainer.with_background(part.rows(rows)[kept])
            return replace(part, parsed=replace(part.parsed, explainer=explainer))
    return part


def _scale(part: Part, rows: pd.DataFrame) -> float:
    if part.link == "log":
        return 1.0
    margins: Vector = part.explainer.predict_margins(part.rows(rows))
    link, middle = LINKS[part.link], float(margins.mean())
    return float(
        link.slope(middle, margins - middle).mean() / (np.abs(link.to_response(margins)).mean() or 1)
    )


def _without_exposure(found: Score, part: Part, frame: pd.DataFrame) -> Score:
    """Every policy is priced for a year, so exposure moves no price. Borrowed values may say that it does."""
    held = [feature.column for feature in part.inputs if feature.is_exposure]
    return Score(found.prices, np.where([name in held for name in frame], 0, found.shap))
