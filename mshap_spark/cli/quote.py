"""The `quote` command: explain a file of new policies against a published run, with no Spark."""

import csv
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.api.quotes.loading import load_pricer
from mshap_spark.api.quotes.pricer import Priced, Pricer, flat_names
from mshap_spark.config import Config
from mshap_spark.display.files import as_text
from mshap_spark.display.terminal import note, plain, show
from mshap_spark.errors import InputError
from mshap_spark.parts import shap_column
from mshap_spark.portfolio.files.small_file import read_small_file
from mshap_spark.portfolio.quotes import cells
from mshap_spark.report.explain.command import MOST_ROWS, show_answer
from mshap_spark.report.explain.price import Prices, show_price
from mshap_spark.runs.history import published_record
from mshap_spark.runs.records import Record
from mshap_spark.stats.alignment import widen
from mshap_spark.storage.lake import Lake


def quote(config: Config, lake: Lake, file: Path, run_id: str | None, as_json: bool, as_csv: bool) -> None:
    if as_json and as_csv:
        raise InputError("--json and --csv are two forms of the same answer. Give only one.")
    record = published_record(lake, config, run_id)
    pricer = load_pricer(config, lake, record)
    found = read_small_file(file, config.portfolio, pricer.reader.columns, pricer.reader.numbers)
    priced = pricer.price(found.frame, file.name, found.decimal)
    for warning in *found.notes, *priced.warnings:
        note(f"Warning: {warning}")
    ids = _ids(found.frame, config.portfolio.id)
    if as_csv:
        return _write_csv(record, ids, priced)
    shown, prices = ids if as_json else ids[:MOST_ROWS], Prices(record)
    answers = [prices.of(row) for row in _as_stored(record, pricer, shown, priced)]
    show_answer(record, "policies", answers, _show_quotes, as_json)
    if len(shown) < len(ids):
        note(f"These are the first {len(shown)} of {len(ids):,} quotes. Use --csv or --json for them all.")
    return None


def _ids(frame: pd.DataFrame, column: str | None) -> list[str | None]:
    """Return each quote's id or, if the file has no such column, its row's number from 1."""
    if list(frame.columns).count(column) != 1:
        return [str(number) for number in range(1, len(frame) + 1)]
    return [None if pd.isna(each) else cells.as_text(each) for each in frame[column]]


def _show_quotes(record: Record, answers: list[dict[str, Any]]) -> None:
    for answer in answers:
        show(plain(f"Quote {answer['policy_id'] or 'with no id'}", "bold"))
        show_price(record, answer)


def _write_csv(record: Record, ids: list[str | None], priced: Priced) -> None:
    """Write a row for each quote, with the same columns as the MLflow model's answer."""
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["policy_id", *flat_names(record), "run_id"])
    for policy_id, row in zip(ids, priced.flat(record.expected_value or 0).tolist(), strict=True):
        writer.writerow([as_text(policy_id or ""), *row, as_text(record.run_id)])


def _as_stored(
    record: Record, pricer: Pricer, ids: list[str | None], priced: Priced
) -> Iterator[dict[str, Any]]:
    """Yield the first quotes as a run would store them in attributions and part_shap."""
    n, names = len(priced.premium), record.feature_names
    prices, shap = np.full((n, len(record.roles)), None), np.zeros((n, len(record.roles), len(names)))
    for coverage, explained in zip(pricer.coverages, priced.coverages, strict=True):
        for part, k in coverage.share.place.models.items():
            prices[explained.bought, k] = explained.scores[part].prices
            shap[explained.bought, k] = widen(explained.scores[part].shap, coverage.features, names)
    is_level = [each.is_categorical for each in record.state.features.values()]
    for i, policy_id in enumerate(ids):
        values = [None if pd.isna(value := priced.policies[name][i]) else value for name in names]
        row = {"policy_id": policy_id, "premium": priced.premium[i], "contributions": priced.contributions[i]}
        row |= {"loading_values": priced.loading_values[i], "model_prices": prices[i], "model_shap": shap[i]}
        row["feature_values"] = [
            None if level else each for each, level in zip(values, is_level, strict=True)
        ]
        row["feature_levels"] = [
            each if level else None for each, level in zip(values, is_level, strict=True)
        ]
        for k, part in enumerate(record.parts):
            row |= {part: prices[i, k], shap_column(part): shap[i, k]}
        yield row
