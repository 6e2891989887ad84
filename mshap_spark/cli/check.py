"""The `check` command: every check of the start stage, and proof that a run may write its results."""

from collections.abc import Iterator

from pyspark.sql import functions as F

from mshap_spark.attribution.claims_checks import claims_checks
from mshap_spark.attribution.preflight import Preflight, preflight, require_usable_settings
from mshap_spark.checks import Check, enforce
from mshap_spark.config import Config
from mshap_spark.display.progress import progress
from mshap_spark.display.terminal import money, note, show, show_line, show_lines
from mshap_spark.errors import plural
from mshap_spark.models.sources import mlflow_at
from mshap_spark.parts import in_coverage, premium_of, split_role
from mshap_spark.pipeline.plan import all_stages, configured_stages
from mshap_spark.portfolio.features import feature_keys, named_features
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.report.policy import loading_text, part_prices
from mshap_spark.report.summary import against_expected, show_checks
from mshap_spark.runs import lineage
from mshap_spark.runs.coverage_run import of_coverage
from mshap_spark.runs.experiment import require_loggable
from mshap_spark.runs.run import Run
from mshap_spark.runs.writer import RunWriter
from mshap_spark.spark.sampling import draw_sample
from mshap_spark.stats.experience import CLAIMS, experience_in, experience_sums, ratios
from mshap_spark.storage.access import require_writable
from mshap_spark.storage.lake import Lake

_SAMPLE_ROWS = 20_000


def check(config: Config, lake: Lake) -> None:
    """Show what a run would find, and raise any error that its start stage would raise."""
    run = Run(config, RunWriter(lake, None, None, None), all_stages(), note)
    with mlflow_at(lineage.stores(config)):
        with progress("models"):
            _ = run.models
        with progress("access"):
            require_usable_settings(run)
            privacy = require_loggable(config)
            lineage.require_taggable(run.model_uris)
            require_writable(lake)
        with progress("portfolio"):
            # Great Expectations takes seconds, and our default suite repeats what the profile finds.
            found = preflight(run, with_expectations=bool(config.gates.expectations))
            enforce(found.checks)
            lines, size_checks = _price_each_coverage(found)
    for role, (part, source) in run.models.items():
        features = f"{len(part.features)} {plural('feature', len(part.features))}"
        coverage, label = split_role(role)
        about = f"{source.name}, version {source.version}: {features}, {part.link} link"
        show_line(label.capitalize(), in_coverage(coverage, about))
    show_line("Policies", f"{found.n_policies:,} in {found.book.columns.title}")
    for label, text in lines:
        show_line(label, text)
    show_lines(
        "Loadings", (f"{each.name}: {loading_text(each.kind, each.value)}" for each in config.loadings)
    )
    show_line("Stages", ", ".join(configured_stages(config)))
    checks = [*found.checks, *privacy, *size_checks]
    show_checks(checks)
    is_clear = all(each.passed for each in checks)
    show("", f"{config.name} {'is ready to run' if is_clear else 'can run, but read its warnings first'}.")


def _price_each_coverage(found: Preflight) -> tuple[list[tuple[str, str]], list[Check]]:
    lines, checks = [], []
    for name, book, n_policies in found.book.by_coverage(found.n_policies):
        whole = f"its {n_policies:,} buyers" if n_policies < found.n_policies else "the book"
        own, size_checks = _price_a_sample(book, n_policies, whole) if n_policies else ([], iter(()))
        lines += [(label, in_coverage(name, text)) for label, text in own]
        checks += of_coverage(name, size_checks)
    return lines, checks


def _price_a_sample(
    book: Portfolio, n_policies: int, whole: str
) -> tuple[list[tuple[str, str]], Iterator[Check]]:
    """Price a sample, and return the summary's lines and the checks of the prices' size.

    A wrong `exposure_as` or link passes every gate, and shows only in that size.
    """
    rows = book.policies(book.policy_id())
    rank = F.xxhash64("policy_id", "exposure", *feature_keys(book.features))
    sample = draw_sample(rows, rank, _SAMPLE_ROWS, n_policies).to_pandas()
    frame = named_features(sample, book.features)
    prices = {role: part.predict(frame) for role, part in book.parts.items()}
    means = {role: float(each.mean()) for role, each in prices.items()}
    premium = float(premium_of(prices.values()).mean())
    known = {name: sample[name].to_numpy(float) for name in CLAIMS}
    experience = experience_in(experience_sums(known | prices))
    where = f"a sample of {len(sample):,} policies" if len(sample) < n_policies else whole
    price = f"{money(premium, premium)} a year on {where}"
    if of_parts := part_prices(means):
        price += f", from {' and '.join(of_parts)}"
    lines = [("Mean price", price), *(("Claims", text) for text in against_expected(ratios(experience)))]
    return lines, claims_checks(means, experience, where)
