"""Build a `Pricer` from a published run, and prove that it gives that run's own numbers."""

import numpy as np

from mshap_spark.api.quotes.pricer import Pricer
from mshap_spark.attribution.book_profile import BookProfile, stored_profile
from mshap_spark.attribution.run_models import coverage_models
from mshap_spark.config import Config
from mshap_spark.errors import InputError
from mshap_spark.models.columns import Arrays
from mshap_spark.models.part import Part, any_slow
from mshap_spark.models.sources import mlflow_at
from mshap_spark.parts import Coverage, role_of
from mshap_spark.portfolio.features import unpack_features
from mshap_spark.portfolio.portfolio import Makeup
from mshap_spark.portfolio.quotes.reader import QuoteReader
from mshap_spark.portfolio.quotes.rules import rules_for
from mshap_spark.runs import lineage
from mshap_spark.runs.models import recorded_part
from mshap_spark.runs.records import Record
from mshap_spark.spark.batches import as_batch, matrix, vector
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.tables import POLICY_SAMPLE

_TRIED_ROWS, _TRIED_SLOW_ROWS = 500, 3
_TOLERANCE = 1e-6


def load_pricer(config: Config, lake: Lake, record: Record, max_unseen_share: float | None = None) -> Pricer:
    sample = as_batch(record.fetch(lake, POLICY_SAMPLE))
    policies = Arrays.of(unpack_features(sample, record.state.features))
    with mlflow_at(lineage.stores(config)):
        loaded = {role: recorded_part(record, role) for role in record.roles}
    profile = _profile(lake, record, policies)
    coverages = [
        each.with_estimator(lake, record).for_workers() for each in coverage_models(record, loaded, profile)
    ]
    parts = {role_of(each.name, part): model for each in coverages for part, model in each.unsettled.items()}
    reader = _reader(record, parts)
    pricer = Pricer(
        record.run_id,
        record.method,
        reader,
        coverages,
        rules_for(config.gates.expectations, reader.columns, record.state.features),
        {name: frozenset(levels) for name, levels in profile.levels.items()},
        config.gates.max_unseen_share if max_unseen_share is None else max_unseen_share,
    )
    tried = np.arange(min(len(sample), _TRIED_SLOW_ROWS if any_slow(parts.values()) else _TRIED_ROWS))
    _, premium, contributions = pricer.explain(policies.take(tried))
    theirs = np.column_stack([vector(sample, "premium"), matrix(sample, "contributions")])[tried]
    gaps = np.abs(np.column_stack([premium, contributions]) - theirs).max(axis=1)
    if not (gaps <= _TOLERANCE * np.maximum(np.abs(theirs[:, 0]), abs(record.expected_value or 0))).all():
        raise InputError(
            f"Here, the models of the run {record.run_id!r} give its own policies other numbers, by up to "
            f"{gaps.max():.3g}. Install the versions of the models' libraries that it had, or make a new run."
        )
    return pricer


def _profile(lake: Lake, record: Record, sample: Arrays) -> BookProfile:
    """Format 1 stored none, so its levels are taken from its sample of policies."""
    stored = stored_profile(lake, record)
    names = [name for name, each in record.state.features.items() if each.is_categorical]
    return stored._replace(levels={name: stored.levels.get(name, list(set(sample[name]))) for name in names})


def _reader(record: Record, parts: dict[str, Part]) -> QuoteReader:
    settings = record.state.settings
    makeup = Makeup(
        tuple(Coverage(*each.coverage[:3]) for each in record.state.coverages.values()),
        record.loadings,
    )
    null_values = [text.strip().lower() for text in settings["portfolio"].get("null_values", ())]
    mark, was_csv = settings["portfolio"].get("decimal"), record.state.input.dialect is not None
    return QuoteReader(record.state.features, parts, makeup, null_values, mark, was_csv)
