"""Training and asking XGBoost directly."""

import json

import numpy as np
import xgboost

from tests.books import AREAS, FEATURES

STORES_LEVELS = hasattr(xgboost.Booster, "get_categories")  # From 3.1.
LEVELS = {"area": AREAS, "zone": [3, 7, 11]}


def levels_for(features=FEATURES):
    return {} if STORES_LEVELS else {name: levels for name, levels in LEVELS.items() if name in features}


def matrix(frame, features=FEATURES, **options):
    return xgboost.DMatrix(frame[features], enable_categorical=True, **options)


def train(book, features=FEATURES, target="claims", rounds=15, offset=False, weight=None, **settings):
    margin = np.log(book.exposure) if offset else None
    data = matrix(book, features, label=book[target], base_margin=margin, weight=weight)
    return xgboost.train(
        {"objective": "count:poisson", "max_depth": 4, "nthread": 1, **settings}, data, rounds
    )


def as_json(booster):
    return json.loads(booster.save_raw("json"))


def trees_of(saved):
    outer = saved["learner"]["gradient_booster"]
    return outer.get("gbtree", outer)["model"]


def from_json(saved):
    return xgboost.Booster(model_file=bytearray(json.dumps(saved).encode()))


def thresholds(booster, columns):
    found = {column: [] for column in columns}
    for tree in trees_of(as_json(booster))["trees"]:
        for left, j, cut in zip(
            tree["left_children"], tree["split_indices"], tree["split_conditions"], strict=True
        ):
            if left >= 0 and j < booster.num_features():
                found.get(booster.feature_names[j], []).append(float(np.float32(cut)))
    return found
