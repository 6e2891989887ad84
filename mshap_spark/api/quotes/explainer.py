"""`load_explainer`, and the explainer that it returns. That is also an MLflow pyfunc."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from mlflow.exceptions import MlflowException
from mlflow.pyfunc.model import PythonModel

from mshap_spark.analyses.registry import load_config, open_lake
from mshap_spark.api.quotes.loading import load_pricer
from mshap_spark.api.quotes.pricer import Pricer, flat_names
from mshap_spark.api.quotes.result import Quotes
from mshap_spark.api.quotes.serving import log_explainer
from mshap_spark.config import ConfigSource
from mshap_spark.errors import InputError, MshapError
from mshap_spark.runs.history import published_record
from mshap_spark.runs.records import Record


def load_explainer(
    config: ConfigSource,
    run_id: str | None = None,
    *,
    variables: Mapping[str, Any] | None = None,
    max_unseen_share: float | None = None,
) -> "QuoteExplainer":
    """Return an explainer of new policies, for a book's latest complete run or for `run_id`.

    It has that run's model versions, mean, method and loadings, and needs no Spark. To price a quote at a
    level that the models never saw, give `max_unseen_share=1`.
    """
    if max_unseen_share is not None and not 0 <= max_unseen_share <= 1:
        raise InputError("max_unseen_share is a share of the quotes, from 0 to 1.")
    settings = load_config(config, variables)
    lake = open_lake(settings)
    record = published_record(lake, settings, None if run_id is None else str(run_id))
    return QuoteExplainer(record, load_pricer(settings, lake, record, max_unseen_share))


class QuoteExplainer(PythonModel):
    """Explains new policies as one run explained its own. `run_id` names that run."""

    _skip_type_hint_validation = True

    def __init__(self, record: Record, pricer: Pricer) -> None:
        self.run_id, self._pricer = record.run_id, pricer
        self._features, self._labels = pd.Index(record.feature_names), record.labels(record.feature_names)
        self._expected_value, self._loadings = float(record.expected_value or 0), record.loading_names or []
        self._outputs = flat_names(record)

    def explain(self, frame: pd.DataFrame) -> Quotes:
        """Price and explain one row or many. Raises InputError or GateError where the job would."""
        found = self._pricer.price(frame)
        for message in found.warnings:
            warnings.warn(message, stacklevel=2)
        contributions = pd.DataFrame(found.contributions, frame.index, self._features, copy=False)
        loadings = found.loadings, self._loadings
        return Quotes(
            found.premium,
            self._expected_value,
            contributions,
            found.price,
            loadings,
            found.policies,
            self._labels,
        )

    def predict(self, context, model_input, params=None):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN201
        """Return a flat table, for MLflow. It would take type hints here for the input's schema."""
        is_one = isinstance(model_input, Mapping) and not any(map(np.ndim, model_input.values()))
        frame = pd.DataFrame([model_input] if is_one else model_input)
        try:
            found = self._pricer.price(frame, "the request")
        except MshapError as error:  # A server then answers with status 400 and the message.
            raise MlflowException.invalid_parameter_value(str(error)) from None
        rows = pd.DataFrame(found.flat(self._expected_value), frame.index, self._outputs)
        return rows.assign(run_id=self.run_id, warnings=" ".join(found.warnings))

    def log_model(self, name: str = "explainer", **options: Any) -> Any:
        """Log this to MLflow, with its signature, requirements and code. The options are MLflow's own."""
        return log_explainer(self, self._pricer.reader.columns, self._outputs, name, options)
