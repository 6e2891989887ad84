"""Match a column's values to CatBoost's levels.

CatBoost stores only a hash of each level's text, so `3` and `"3.0"` are different levels to it.
"""

import json
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import catboost
import numpy as np

from mshap_spark.models.levels import TRUTH_VALUES, UNSEEN, Levels, Vocabulary, level_text

# CatBoost refuses null levels, so training used text instead. These are pandas' spellings.
_NULLS = ("nan", "<NA>")
_NO_LEVEL = "(no level)"
_MIXER = 0x4906BA494954CB65  # A level's key in a table of target statistics is hash × _MIXER².


def export(model: Any, pool: Any = None) -> dict[str, Any]:
    """Return the model as parsed JSON."""
    with tempfile.TemporaryDirectory() as folder:
        model.save_model(f"{folder}/model.json", format="json", pool=pool)
        return json.loads(Path(folder, "model.json").read_bytes())


def hashes(texts: Iterable[str]) -> dict[str, int]:
    """Return CatBoost's signed hash of each text. It reveals them only when exporting a model with a pool."""
    found: dict[str, int] = {}
    wanted = set(texts)
    while rest := sorted(wanted - found.keys()):  # If two texts collide, each round finds one.
        pool = catboost.Pool([[text] for text in rest], cat_features=[0], thread_count=1)
        entries = export(_tiny_model(), pool)["features_info"]["cat_features_hash"]
        found |= {entry["value"]: int(np.uint32(entry["hash"]).astype(np.int32)) for entry in entries}
        if rest == sorted(wanted - found.keys()):
            raise RuntimeError(f"CatBoost gave no hash for {rest[0]!r}.")
    return found


@cache
def _tiny_model() -> Any:
    model = catboost.CatBoostRegressor(
        iterations=1, depth=1, thread_count=1, silent=True, allow_writing_files=False
    )
    return model.fit([["a"], ["b"]], [0, 1], cat_features=[0])


def table_keys(saved: Mapping[str, Any], cat_index: int) -> frozenset[int]:
    """Return the keys of the target statistics on this feature alone: one for each level seen in training."""
    keys: set[int] = set()
    for identifier, table in saved.get("ctr_data", {}).items():
        elements = json.loads(identifier)["identifier"]
        if elements == [{"cat_feature_index": cat_index, "combination_element": "cat_feature_value"}]:
            keys.update(map(int, table["hash_map"][:: table["hash_stride"]]))
    return frozenset(keys)


@dataclass(frozen=True)
class HashedLevels(Vocabulary):
    """Levels known only by hash. Every value reaches CatBoost, in training's spelling if that is found."""

    one_hot: tuple[int, ...]  # The hashes that splits test. Training may have seen more levels.
    keys: frozenset[int]

    def settle(self, values: Sequence[Any]) -> Levels:
        options = [_spellings(value) for value in values]
        hashed = hashes([*_NULLS, _NO_LEVEL, *(text for texts in options for text in texts)])
        names = sorted(
            {next(filter(lambda text: self._was_seen(hashed[text]), texts), texts[0]) for texts in options}
        )
        null = self._null(hashed)
        unseen_codes = {code for code, name in enumerate(names) if not self._was_seen(hashed[name])}
        # A level that no split tests may still have been seen, unless no level at all is recognised.
        if not self.keys and not (self.one_hot and len(unseen_codes) == len(names)):
            unseen_codes = set()
        if null == _NO_LEVEL and (self.keys or self.one_hot):
            unseen_codes.add(UNSEEN)
        position = {value: float(j) for j, value in enumerate(self.one_hot)}
        numbers = tuple(position.get(hashed[name], np.nan) for name in (*names, null))
        return Levels(tuple(names), numbers, frozenset(unseen_codes))

    def given(self, names: Sequence[Any]) -> Vocabulary:
        levels = self.settle(names)
        return replace(levels, unseen_codes=levels.unseen_codes & {UNSEEN})

    def spellings(self, texts: Sequence[str]) -> list[Any]:
        """Find known levels by trying the usual letter cases, since a hash cannot be reversed."""
        cases = str, str.lower, str.upper, str.title, str.capitalize
        tried = hashes(case(spelling) for text in texts for spelling in _spellings(text) for case in cases)
        return [text for text, hashed in tried.items() if self._was_seen(hashed)]

    @property
    def null(self) -> str:
        """The text that stands for a null."""
        return self._null(hashes(_NULLS))

    def _null(self, hashed: Mapping[str, int]) -> str:
        return next((text for text in _NULLS if self._was_seen(hashed[text])), _NO_LEVEL)

    def _was_seen(self, hashed: int) -> bool:
        return hashed in self.one_hot or (hashed * _MIXER * _MIXER) % 2**64 in self.keys


def _spellings(value: Any) -> list[str]:
    """List the texts that training may have had for this value, likeliest first."""
    plain = level_text(value)
    texts = [value if isinstance(value, str) else plain, plain]
    if plain in ("true", "false"):
        return [TRUTH_VALUES[plain], *texts, plain.title()]
    return [*texts, f"{plain}.0"] if plain.lstrip("-").isdigit() else texts
