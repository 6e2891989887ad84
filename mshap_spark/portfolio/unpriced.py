"""Find the numbers that a model has no price for, such as an age below a rating table's lowest band."""

import pyarrow as pa

from mshap_spark.errors import InputError, raise_all
from mshap_spark.models.part import Part
from mshap_spark.portfolio.features import named_features
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.spark.scan import Measure, by_name, scan


def require_all_priced(book: Portfolio) -> None:
    """A sample would miss a rare value, so a model with gaps prices the whole book. Others take no pass."""
    parts = [part.for_workers() for part in book.parts.values() if part.parsed.has_gaps]
    if parts:
        frame = book.feature_frame()
        found = scan(frame, *(_refusal(part, book.features, frame.columns) for part in parts))
        raise_all(list(filter(None, found)))


def _refusal(part: Part, features: list[str], keys: list[str]) -> Measure[str]:
    def of_batch(batch: pa.RecordBatch) -> str:
        try:
            with part.naming_gaps():
                part.explainer.predict_margins(part.rows(named_features(batch, features)))
        except InputError as error:
            return str(error)
        return ""

    return Measure(by_name(*keys), of_batch, max, lambda message: message or "")
