"""Make one part of several models: a booster on another model's offset, or the mean of some models."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.errors import InputError, listing
from mshap_spark.links import LINKS, to_response_scale
from mshap_spark.models.explainers import Explainer
from mshap_spark.models.features import Feature
from mshap_spark.models.part import ParsedModel, Part
from mshap_spark.models.rows import Rows
from mshap_spark.models.shared_features import Recoding, shared_features
from mshap_spark.models.transformed import TransformedExplainer
from mshap_spark.trees.components import Components

_ROOM = 3  # Together, a part's models may have the lookup tables of so many single ones.


def on_offset(booster: Part, offset: Part, title: str) -> Part:
    """The booster's margin is added to the other model's prediction, on the booster's link scale."""
    if offset.link != booster.link:
        offset = _joined([offset], 1, booster.link, offset.title, on_prices=True)
    return _joined([offset, booster], 1, booster.link, title)


def mean_of(parts: Sequence[Part], scale: str, title: str) -> Part:
    """`scale` says what is averaged: the models' "predictions", or their "margins"."""
    links = list(dict.fromkeys(part.link for part in parts))
    if scale == "margins" and len(links) > 1:
        raise InputError(
            f"{title} has the links {listing(links)}, so its margins have no mean. "
            "Set `mean_of` to predictions."
        )
    on_prices = scale == "predictions" and links != ["identity"]
    return _joined(parts, 1 / len(parts), "identity" if len(links) > 1 else links[0], title, on_prices)


def _joined(parts: Sequence[Part], weight: float, link: str, title: str, on_prices: bool = False) -> Part:
    names = [name for part in parts for name in part.features]
    parts = [part.named_as([name for name in names if name not in part.features]) for part in parts]
    features, recodings = shared_features([part.inputs for part in parts])
    members = [
        TransformedExplainer(each, each.origins, part.explainer.sharing_memory(max(len(parts) / _ROOM, 1)))
        for each, part in zip(recodings, parts, strict=True)
    ]
    links = [part.link for part in parts]
    explainer = MeanOfPrices(members, weight, links, link) if on_prices else Sum(members, weight)
    own = _Members(parts, recodings, explainer.combine, link)
    is_chance = all(part.is_chance for part in parts)
    parsed = ParsedModel(
        features,
        explainer,
        own.predict,
        "of several models",
        link,
        is_chance=is_chance,
        has_gaps=any(part.parsed.has_gaps for part in parts),
        members=own.parts_for,
    )
    cautions = tuple(f"holds {part.title}, which {each}" for part in parts for each in part.cautions)
    lookups = {name: text for part in parts for name, text in part.lookups.items()}
    return Part(link, parsed, title, cautions=cautions, lookups=lookups)


@dataclass(frozen=True)
class _Members:
    parts: Sequence[Part]
    recodings: Sequence[Recoding]
    combine: Callable[[Iterable[Array]], Array]
    link: str

    def predict(self, rows: Rows) -> Vector:
        """Combine each library's own prediction."""
        pairs = zip(self.parts, self.recodings, strict=True)
        margins = (LINKS[part.link].to_margin(part.predict_rows(recode(rows))) for part, recode in pairs)
        return LINKS[self.link].to_response(self.combine(margins))

    def parts_for(self, features: list[Feature]) -> list[Part]:
        pairs = zip(self.parts, self.recodings, strict=True)
        return [
            each for part, recode in pairs for each in part.with_inputs(recode.features(features)).members
        ]


@dataclass(frozen=True)
class Sum(Explainer):
    """Adds the models' margins, each times `weight`. Shapley values add alike, so they stay exact."""

    members: Sequence[Explainer]
    weight: float

    def combine(self, margins: Iterable[Any]) -> Any:
        return self.weight * sum(margins)

    @property
    def base_value(self) -> float:
        return float(self.combine(np.float64(each.base_value) for each in self.members))

    def shap_values(self, rows: Rows) -> Matrix:
        return self.combine(each.shap_values(rows) for each in self.members)

    def predict_margins(self, rows: Rows) -> Vector:
        return self.combine(each.predict_margins(rows) for each in self.members)

    def hybrid_margins(self, pool: Rows, players: Array, members: Array) -> Matrix:
        return self.combine(each.hybrid_margins(pool, players, members) for each in self.members)

    def coalition_margins(self, pool: Rows, players: Array, n_players: int) -> Matrix:
        return self.combine(each.coalition_margins(pool, players, n_players) for each in self.members)

    def margins_across(self, rows: Rows, others: Rows, taken: Array) -> Matrix:
        return self.combine(each.margins_across(rows, others, taken) for each in self.members)

    def chain_margins(self, starts: Rows, ends: Rows, places: Array, n_steps: int) -> Matrix:
        return self.combine(each.chain_margins(starts, ends, places, n_steps) for each in self.members)

    @property
    def has_components(self) -> bool:
        return all(each.has_components for each in self.members)

    def components(self, rows: Rows) -> Components:
        found, pairs = [each.components(rows) for each in self.members], dict[tuple[int, ...], Vector]()
        for each in found:
            for pair, values in zip(map(tuple, each.pairs), each.interactions, strict=True):
                pairs[pair] = pairs.get(pair, 0) + self.weight * values
        intercept, main, remainder = (
            self.combine(getattr(each, name) for each in found) for name in ("intercept", "main", "remainder")
        )
        return Components.of_pairs(intercept, main, pairs, remainder)

    def interventional(self, size: int, players: Array) -> Explainer:
        return replace(self, members=[each.interventional(size, players) for each in self.members])

    @property
    def background_rows(self) -> int:
        return max(each.background_rows for each in self.members)

    def with_background(self, rows: Rows) -> Explainer:
        """Trees that ask for none keep their cover."""
        members = [
            each.with_background(rows[:size]) if (size := each.background_rows) else each
            for each in self.members
        ]
        return replace(self, members=members)

    def sharing_memory(self, n_ways: float) -> Explainer:
        return replace(self, members=[each.sharing_memory(n_ways) for each in self.members])

    @property
    def working_bytes(self) -> int:
        return max(each.working_bytes for each in self.members)

    @property
    def slow_because(self) -> str | None:
        return next(
            (f"holds a model that {why}" for each in self.members if (why := each.slow_because)), None
        )


@dataclass(frozen=True)
class MeanOfPrices(Sum):
    """Averages the models' prices, and gives the result on the scale of `link`.

    Its values are such that, on the price scale, each is the mean of the models' own.
    """

    links: Sequence[str]
    link: str

    def combine(self, margins: Iterable[Any]) -> Any:
        prices = (LINKS[link].to_response(each) for link, each in zip(self.links, margins, strict=True))
        return LINKS[self.link].to_margin(np.asarray(self.weight * sum(prices)))

    def shap_values(self, rows: Rows) -> Matrix:
        pairs = zip(self.members, self.links, strict=True)
        amounts: Matrix = np.zeros((len(rows), len(rows.features)))
        margins = []
        for each, link in pairs:
            phi = each.shap_values(rows)
            amounts += self.weight * to_response_scale(phi, each.base_value, link)
            margins.append(each.base_value + phi.sum(axis=1))
        base = self.base_value
        return amounts / LINKS[self.link].slope(base, self.combine(margins) - base)[:, None]

    @property
    def has_components(self) -> bool:
        return False
