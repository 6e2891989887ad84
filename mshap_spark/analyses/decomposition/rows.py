"""The rows of `decomposition` and `decomposition_effects`, from the pass's sums."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from mshap_spark.analyses.decomposition.components import MOMENTS, WHOLE_BOOK, Components, Term, Terms
from mshap_spark.parts import parts_of


def strength_rows(part: str, terms: Terms, sums: pd.DataFrame, sizes: Mapping[str, int]) -> pd.DataFrame:
    roles = parts_of(part, terms.parts)
    listed = terms.by_part[part]
    rows = pd.DataFrame(map(_named, listed), dtype=object).join(_strengths(sums))
    intercept = sum(terms.parts[role].base_value for role in roles)
    first = {
        "kind": "intercept",
        "mean": intercept,
        "mean_abs": abs(intercept),
        "strength": 0.0,
        "share": 0.0,
    }
    rows = pd.concat([pd.DataFrame([first]), rows[[not terms.is_void(term) for term in listed]]])
    return rows.assign(part=part, scale=terms.parts[roles[0]].link, n_background=min(sizes[r] for r in roles))


def effect_rows(part: str, measure: Components, sums: pd.DataFrame) -> pd.DataFrame:
    pieces = [each.astype(object) for each in _effects(sums, measure.terms.by_part[part], measure)]
    if not pieces:  # The model reads exposure alone.
        return pd.DataFrame()
    rows = pd.concat(pieces)
    is_log = measure.terms.parts[parts_of(part, measure.terms.parts)[0]].link == "log"
    return rows.assign(part=part, factor=np.exp(rows["effect"].astype(float)) if is_log else np.nan)


def _strengths(sums: pd.DataFrame) -> pd.DataFrame:
    """Return each term's mean, mean size, standard deviation and share of variance, in the terms' order."""
    book = sums[sums["cell"] == WHOLE_BOOK].sort_values("term", ignore_index=True)
    mean, size, squares, cross = (book[name] / book["weight"] for name in MOMENTS)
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


def _effects(sums: pd.DataFrame, terms: list[Term], measure: Components) -> Iterator[pd.DataFrame]:
    """Yield each tabled term's mean effect by level, or by pair of levels."""
    for k, cells in sums[sums["cell"] != WHOLE_BOOK].sort_values("cell").groupby("term"):
        found = {
            "effect": cells["total"] / cells["weight"],
            "n_policies": cells["policies"].astype(np.int64),
            "exposure": cells["exposure"],
            **_named(terms[k]),
            **dict.fromkeys(["other_level", "other_level_order"]),
        }
        levels = np.unravel_index(cells["cell"], measure.shape(terms[k]))
        for prefix, name, codes in zip(("", "other_"), terms[k], levels, strict=False):
            labels = np.array(measure.factors[name].labels, object)
            found |= {f"{prefix}level": labels[codes], f"{prefix}level_order": codes + 1}
        yield pd.DataFrame(found)


def _named(term: Term) -> dict[str, str | None]:
    feature, other, *_ = *term, None, None
    return {"kind": ("remainder", "main", "pair")[len(term)], "feature": feature, "other_feature": other}
