"""`load_explainer`, `quote` and the logged explainer, against the runs that they come from."""

import io
import json
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import GammaRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import SVR

from mshap_spark import GateError, InputError, load_explainer
from mshap_spark.config import Expectation, PortfolioConfig
from mshap_spark.models.sources import mlflow_at
from mshap_spark.portfolio.column_types import time_as_number
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.portfolio.files.small_file import read_small_file
from mshap_spark.portfolio.quotes.cells import time_of
from mshap_spark.portfolio.quotes.rules import rules_for
from tests import xgb
from tests.analyses.project import CORE, Project
from tests.books import small_book
from tests.frozen import Frozen
from tests.motor import AWKWARD, FREQUENCY, NAMES, SEVERITY, command, succeed

SAME = {"rtol": 1e-12, "atol": 1e-9}
WITHOUT_SPARK = """
import sys
sys.modules["pyspark"] = sys.modules["py4j"] = None
from mshap_spark.cli.commands import main
main()
"""


@pytest.fixture(scope="module")
def explainer(motor):
    return load_explainer(motor.path, "base")


def assert_as_stored(result, stored):
    np.testing.assert_allclose(result.premium, stored.premium, **SAME)
    np.testing.assert_allclose(result.contributions, np.stack(stored.contributions), **SAME)


def test_a_policy_of_the_run_gets_the_runs_own_numbers_alone_or_among_others(motor, explainer):
    stored = motor.table("attributions")
    with pytest.warns(UserWarning, match="never saw '=mars' in 'area'"):
        result = explainer.explain(motor.portfolio)
    assert_as_stored(result, stored)
    assert (list(result.contributions), result.expected_value) == (
        NAMES,
        motor.table("runs").expected_value[0],
    )
    for rows in (
        motor.portfolio[10:30],
        motor.book.rename(columns={"value": AWKWARD})[10:30],
    ):  # Text or category.
        for i in rows.index:
            one = explainer.explain(rows.loc[[i]])
            assert_as_stored(one, stored.loc[[i]])
            assert list(one.contributions.index) == [i]


def test_a_new_policy_gets_the_libraries_price_and_shaps_own_object(motor, explainer):
    quotes = small_book(seed=9, n=50)
    result = explainer.explain(quotes.rename(columns={"value": AWKWARD}))
    frequency = motor.frequency.predict(xgb.matrix(quotes, FREQUENCY, base_margin=np.zeros(50)))
    np.testing.assert_allclose(
        result.premium, frequency * motor.severity.predict(xgb.matrix(quotes, SEVERITY)), rtol=1e-5
    )
    found = result.to_explanation()
    np.testing.assert_allclose(found.base_values + found.values.sum(axis=1), result.premium)
    assert (found.feature_names, found.data[3, 2]) == (NAMES, quotes.power[3])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (
            lambda rows: rows.rename(columns={"power": "Power"}),
            InputError,
            "needs the column 'power'.*closest is 'Power'",
        ),
        (lambda rows: rows.assign(age="old"), InputError, "'age'.*'old'"),
        (lambda rows: rows.assign(age=np.inf), InputError, "'age'.*infinite"),
        (lambda rows: rows.assign(age=pd.Timestamp(0)), InputError, "'age'.*dates"),
        (lambda rows: rows.assign(area="atlantis"), GateError, "never saw 'atlantis' in 'area'"),
        (lambda rows: pd.concat([rows, rows.age], axis=1), InputError, "two columns named 'age'"),
        (lambda rows: rows[:0], InputError, "There are no rows"),
        (lambda rows: rows.iloc[0], InputError, "Give a pandas DataFrame"),
    ],
)
def test_a_bad_quote_is_refused_as_the_job_would_refuse_it(motor, explainer, change, error, message):
    with pytest.raises(error, match=message):
        explainer.explain(change(motor.portfolio[10:12]))


def test_the_configs_gates_apply_and_an_unseen_level_can_be_allowed(motor):
    adult = {"type": "expect_column_values_to_be_between", "column": "age", "min_value": 18}
    strict = load_explainer(
        motor.config("adults", gates={"expectations": [adult]}), "base", max_unseen_share=1
    )
    with pytest.raises(GateError, match="age"):
        strict.explain(motor.portfolio[10:11].assign(age=17))
    with pytest.warns(UserWarning, match="never saw 'atlantis'"):
        result = strict.explain(motor.portfolio[:1].assign(area="atlantis"))
    assert_as_stored(result, motor.table("attributions")[:1])


def test_coverages_and_loadings_are_the_runs_too(covers):
    explainer = load_explainer(covers.path, "base")
    result, prices = explainer.explain(covers.book), covers.table("prices")
    assert_as_stored(result, covers.table("attributions"))
    np.testing.assert_allclose(result.price, prices.price, **SAME)
    np.testing.assert_allclose(result.loadings, np.stack(prices.loadings), **SAME)
    for i in covers.book.has_injury.idxmin(), covers.book.has_injury.idxmax():
        assert explainer.explain(covers.book.loc[[i]]).price == pytest.approx(prices.price[i])
    with pytest.raises(InputError, match=r"(?s)'has_injury'.*'commission_rate'"):
        explainer.explain(covers.book[:2].assign(has_injury="maybe", commission_rate=15))


def test_the_command_gives_for_a_file_what_explain_gives_for_the_run(covers, tmp_path):
    rows = covers.book.groupby("has_injury").head(6)
    rows.to_csv(tmp_path / "quotes.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig")
    rows.to_parquet(tmp_path / "quotes.parquet")
    rows.to_excel(tmp_path / "quotes.xlsx", index=False)
    for file in tmp_path.iterdir():
        found = pd.read_csv(io.StringIO(succeed("quote", covers.path, file, "--csv", "--run-id", "base").out))
        assert list(found.policy_id) == list(rows.id)
        np.testing.assert_allclose(found.price, covers.table("prices").price[rows.index], **SAME)
    outcome = succeed("quote", covers.path, file, "--run-id", "base")
    assert "the first 10 of 12 quotes" in outcome.err
    for policy_id in rows.id[:10].groupby(rows.has_injury).first():
        table = succeed("explain", covers.path, policy_id, "--run-id", "base").out.partition("\n")[2]
        assert table.rpartition("Run base")[0] in outcome.out
    assert (
        len(json.loads(succeed("quote", covers.path, file, "--json", "--run-id", "base").out)["policies"])
        == 12
    )


def test_a_run_of_format_1_can_be_quoted_with_no_java_and_no_pyspark(tmp_path):
    frozen = Frozen(tmp_path).settle_without_spark()
    ended = subprocess.run(
        [sys.executable, "-c", WITHOUT_SPARK, "quote", "config.yml", "2026-01-12.parquet", "--csv"],
        cwd=tmp_path,
        env={"PATH": str(tmp_path), "HOME": os.environ["HOME"], "MLFLOW_DISABLE_TELEMETRY": "true"},
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0, ended.stderr[-2000:]
    found, stored = (
        pd.read_csv(io.StringIO(ended.stdout)).sort_values("policy_id"),
        frozen.table("attributions", "week2"),
    )
    np.testing.assert_allclose(found.filter(like="contribution."), np.stack(stored.contributions), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "attribution", [{"background": 50, "alpha": "centred"}, {"method": "shapley", "max_trees": 10}]
)
def test_models_that_need_a_background_and_shapley_values_give_the_runs_numbers(
    spark, registry, tmp_path, attribution
):
    book = small_book(n=150, nulls=False).astype({"area": str})
    book.to_parquet(tmp_path / "book.parquet")
    encoder = make_column_transformer((OneHotEncoder(), ["area"]), remainder="passthrough")
    glm = make_pipeline(encoder, GammaRegressor()).fit(book[["area", "value"]], book.cost)
    box = SVR().fit(book[["age", "power"]], book.claims + 1)
    for name, model in ("quoted_glm", glm), ("quoted_box", box):
        registry.add(name, model, "sklearn", serialization_format="cloudpickle")
    parts = {
        "frequency": {"model": "models:/quoted_box@champion", "exposure_as": "none"},
        "severity": {"model": "models:/quoted_glm@champion"},
    }
    project = Project(
        tmp_path, registry, name="boxed", portfolio={"path": "book.parquet"}, attribution=attribution, **parts
    )
    project.run("whole", f"{CORE},publish")
    registry.add(
        "quoted_glm",
        glm.fit(book[["area", "value"]], 2 * book.cost),
        "sklearn",
        serialization_format="cloudpickle",
    )
    explainer = load_explainer(project.config())  # The alias has moved since the run.
    assert_as_stored(explainer.explain(book), project.table("attributions"))
    assert_as_stored(explainer.explain(book[7:8]), project.table("attributions")[7:8])
    with pytest.raises(GateError, match="never saw 'atlantis' in 'area'"):
        explainer.explain(book[:1].assign(area="atlantis"))
    with pytest.raises(InputError, match="'value'"):
        explainer.explain(book[:1].assign(value=None))


@pytest.mark.slow
def test_a_typed_quote_gets_the_price_of_the_same_policy_in_a_float32_book(spark, registry, tmp_path):
    book = pd.DataFrame({"size": np.random.default_rng(0).integers(0, 900, 2_000) / 100})
    stored = book.astype("float32")
    model = HistGradientBoostingRegressor(max_iter=20).fit(stored, 100 + 9 * book["size"])
    assert (model.predict(book) != model.predict(stored)).any()
    registry.add("sized", model, "sklearn", serialization_format="cloudpickle")
    stored.to_parquet(tmp_path / "book.parquet")
    premium = {"model": "models:/sized/1", "exposure_as": "none"}
    project = Project(tmp_path, registry, name="sized", portfolio={"path": "book.parquet"}, premium=premium)
    project.run("whole", f"{CORE},publish")
    assert_as_stored(load_explainer(project.config()).explain(book), project.table("attributions"))


def test_a_date_is_read_as_the_job_reads_it(spark):
    texts = [
        "2020-01-31",
        "2020-01-31T23:30:00+05:00",
        "2020-01-31 10:00",
        "9999-12-31",
        "31/01/2020",
        "2020-02-30",
    ]
    columns = Columns(spark.createDataFrame(pa.table({"day": texts})), "the book")
    theirs = columns.frame.select(time_as_number(columns, "day")).toArrow()[0].to_pylist()
    assert list(map(time_of, texts)) == pytest.approx(theirs, abs=1e-10)


@pytest.mark.parametrize(
    ("traits", "rule", "values", "broken"),
    [
        ({"is_flag": True}, {"value_set": ["Y", "N"]}, [1.0, 0.0], [0, 0]),
        ({"is_float32": True}, {"max_value": 0.3}, [float(np.float32(0.3)), 0.31], [0, 1]),
        ({"is_date": True}, {"max_value": "2020-01-31"}, ["2020-01-31 10:00", "2020-02-01"], [0, 1]),
        ({"is_date": True}, {"min_value": "2020-01-31"}, ["2020-01-30 23:00", "2020-01-31"], [1, 0]),
        ({"is_categorical": True}, {"value_set": [7, "a"]}, ["7", "b"], [0, 1]),
        ({}, {"min_value": "2020-01-01"}, [20190101.0], None),
    ],
)
def test_an_expectation_is_restated_for_the_values_as_a_quote_holds_them(traits, rule, values, broken):
    kind = f"expect_column_values_to_be_{'in_set' if 'value_set' in rule else 'between'}"
    rules = rules_for(
        [Expectation(type=kind, column="x", **rule)], ["x"], {"x": FeatureTraits(parts=[], **traits)}
    )
    held = pd.Series(list(map(time_of, values)) if "is_date" in traits else values).to_numpy()
    assert [list(each.is_broken(held)) for each in rules] == ([broken] if broken else [])


def test_a_files_decimal_mark_is_the_configs_and_only_a_priced_column_raises_a_doubt(tmp_path):
    def read(text, **keys):
        (tmp_path / "q.csv").write_text(text)
        section = PortfolioConfig(path="book", claim_amount="paid", **keys)
        return read_small_file(tmp_path / "q.csv", section, ["age", "miles"], ["age", "miles"]).decimal

    assert read('age,miles\n30,"14,80"\n31,"14,800"\n', decimal=".") == "."
    assert read('age,miles,paid\n30,14800,"1,250"\n') == "."
    with pytest.raises(InputError, match="could have decimals or thousands"):
        read("age;miles\n30;14,800\n")


def test_predict_takes_one_policy_as_a_dict_or_several_as_records(motor, explainer):
    records, stored = motor.portfolio[10:12].to_dict("records"), motor.table("attributions").premium[10:12]
    np.testing.assert_allclose(explainer.predict(None, records).premium, stored)
    np.testing.assert_allclose(explainer.predict(None, records[0]).premium, stored[:1])


def test_two_forms_at_once_or_an_absent_file_are_refused(motor):
    for arguments, message in (
        (["q.csv", "--json", "--csv"], "Give only one"),
        (["absent.csv"], "There is no file"),
    ):
        outcome = command("quote", motor.path, *arguments)
        assert (outcome.status, message in outcome.err) == (2, True)


@contextmanager
def served(folder, log):
    """Yield a function that posts to `mlflow models serve`, started here on a free local port."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    programs = Path(sys.executable).parent
    line = [
        programs / "mlflow",
        "models",
        "serve",
        "-m",
        folder,
        "-h",
        "127.0.0.1",
        "-p",
        str(port),
        "--env-manager",
        "local",
    ]
    environment = os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def post(records):
        body = json.dumps({"dataframe_records": records}).encode()
        request = urllib.request.Request(
            f"http://127.0.0.1:{port}/invocations", body, {"Content-Type": "application/json"}
        )
        try:
            with opener.open(request, timeout=300) as reply:
                return reply.status, json.load(reply)
        except urllib.error.HTTPError as error:
            return error.code, json.load(error)

    with log.open("w") as said:
        server = subprocess.Popen(
            line, cwd=log.parent, env=environment, stdout=said, stderr=said, start_new_session=True
        )
        try:
            deadline = time.monotonic() + 300
            while "Uvicorn running" not in log.read_text():
                assert server.poll() is None, log.read_text()
                assert time.monotonic() < deadline, log.read_text()
                time.sleep(0.2)
            yield post
        finally:
            if server.poll() is None:
                os.killpg(server.pid, signal.SIGTERM)
            server.wait()


@pytest.mark.slow
def test_the_logged_explainer_answers_behind_mlflow_models_serve(covers, registry, tmp_path):
    import mlflow

    explainer = load_explainer(covers.path, "base")
    with mlflow_at(registry.config), mlflow.start_run(experiment_id=registry.experiment):
        folder = mlflow.artifacts.download_artifacts(
            explainer.log_model().model_uri, dst_path=tmp_path / "model"
        )
    assert "pyspark" not in (Path(folder) / "requirements.txt").read_text()
    rows = covers.book.groupby("has_injury").head(2).astype({"age": int})
    records = rows.astype(object).where(rows.notna(), None).to_dict("records")
    with served(folder, tmp_path / "server.log") as post:
        status, reply = post(records)
        assert status == 200, reply
        found = pd.DataFrame(reply["predictions"])
        np.testing.assert_allclose(found.price, covers.table("prices").price[rows.index], **SAME)
        stored = np.stack(covers.table("attributions").contributions[rows.index])
        np.testing.assert_allclose(found.filter(like="contribution."), stored, **SAME)
        for record, price in zip(records, found.price, strict=True):
            assert post([record])[1]["predictions"][0]["price"] == pytest.approx(price)
        status, reply = post([records[0] | {"age": "old"}])
        assert (status, "'age'" in reply["message"], "'old'" in reply["message"]) == (400, True, True)
