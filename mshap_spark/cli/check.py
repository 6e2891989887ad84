"""The `check` command: every check of the start stage, with nothing written."""

from collections.abc import Iterator

from pyspark.sql import functions as F

from mshap_spark.attribution.claims_checks import claims_checks
from mshap_spark.attribution.preflight import Preflight, preflight, require_usable_settings
from mshap_spark.checks import Check, enforce
from mshap_spark.config import Config
from mshap_spark.display.terminal import money, note, progress, show, show_line
from mshap_spark.errors import plural
from mshap_spark.models.sources import mlflow_at
from mshap_spark.parts import premium_of
from mshap_spark.pipeline.plan import all_stages, configured_stages
from mshap_spark.portfolio.features import feature_keys, named_features
from mshap_spark.report.explain import part_prices
from mshap_spark.report.summary import against_expected, show_checks
from mshap_spark.runs import lineage
from mshap_spark.runs.run import Run
from mshap_spark.runs.writer import RunWriter
from mshap_spark.spark.sampling import draw_sample
from mshap_spark.stats.experience import OUTCOMES, experience_in, experience_sums, ratios
from mshap_spark.storage.lake import Lake

_SAMPLE_ROWS = 20_000


def check(config: Config, lake: Lake) -> None:
    """Show what a run would find, and raise any error that its start stage would raise."""
    run = Run(config, RunWriter(lake, None, None, None), all_stages(), note)
    with mlflow_at(lineage.stores(config)):
        with progress("models"):
            _ = run.models
        with progress("portfolio"):
            require_usable_settings(run)
            # Great Expectations takes seconds, and our default suite repeats what the profile finds.
            found = preflight(run, with_expectations=bool(config.gates.expectations))
            enforce(found.checks)
            lines, size_checks = _price_a_sample(found)
    for role, (part, source) in run.models.items():
        features = f"{len(part.features)} {plural('feature', len(part.features))}"
        show_line(role.capitalize(), f"{source.name}, version {source.version}: {features}, {part.link} link")
    show_line("Policies", f"{found.n_policies:,} in {found.book.columns.title}")
    for label, text in lines:
        show_line(label, text)
    show_line("Stages", ", ".join(configured_stages(config)))
    checks = [*found.checks, *size_checks]
    show_checks(checks)
    is_clear = all(each.passed for each in checks)
    show("", f"{config.name} {'is ready to run' if is_clear else 'can run, but read its warnings first'}.")


def _price_a_sample(found: Preflight) -> tuple[list[tuple[str, str]], Iterator[Check]]:
    """Price a sample, and return the summary's lines and the checks of the prices' size.

    A wrong `exposure_as` or link passes every gate, and shows only in that size.
    """
    book = found.book
    rows = book.policies(book.policy_id())
    rank = F.xxhash64("policy_id", "exposure", *feature_keys(book.features))
    sample = draw_sample(rows, rank, _SAMPLE_ROWS, found.n_policies).to_pandas()
    frame = named_features(sample, book.features)
    prices = {role: part.predict(frame) for role, part in book.parts.items()}
    means = {role: float(each.mean()) for role, each in prices.items()}
    premium = float(premium_of(prices.values()).mean())
    known = {name: sample[name].to_numpy(float) for name in OUTCOMES if name not in prices}
    experience = experience_in(experience_sums(known | prices))
    where = f"a sample of {len(sample):,} policies" if len(sample) < found.n_policies else "the book"
    price = f"{money(premium, premium)} a year on {where}, from {' and '.join(part_prices(means))}"
    lines = [("Mean price", price), *(("Claims", text) for text in against_expected(ratios(experience)))]
    return lines, claims_checks(means, experience, where)
