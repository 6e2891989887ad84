"""The runs that the decomposition's tests and the fairness tests share."""

import numpy as np
import pytest
from sklearn.svm import SVR

from tests.analyses.gendered import BLACK_BOX, FEATURES, FROM_CSV, PROTECTED, Gendered, N
from tests.analyses.project import CORE


@pytest.fixture(scope="session")
def gendered(spark, registry, tmp_path_factory):
    return Gendered(tmp_path_factory.mktemp("gendered"), registry)


@pytest.fixture(scope="session")
def csv_run(gendered):
    """The id of an unpublished run by exposure, from a CSV with repeated ids and a misspelt level."""
    book = gendered.book.assign(id=np.arange(N) // 4, faith=gendered.book[PROTECTED[1]])
    book.loc[book.index[book.faith == "b"][:5], "faith"] = " B"
    book.to_csv(gendered.folder / "policies.csv", index=False, sep=";", decimal=",")
    fairness = {
        "protected": ["age", "gender", "faith", "income"],
        "method": "discrimination_free",
        "bands": {"income": [30]},
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mshap_spark.analyses.decomposition.stage.MOST_CELLS", 10)
        gendered.run("free", f"{CORE},decomposition,fairness", **FROM_CSV, fairness=fairness)
    return "free"


@pytest.fixture(scope="session")
def black_box_run(gendered):
    """The summary of the run `box`, whose severity model is a black box."""
    model = SVR(C=100).fit(gendered.book[FEATURES["severity"]], gendered.book.cost)
    gendered.registry.add("planted_severity", model, "sklearn", serialization_format="cloudpickle")
    gendered.book[:40].assign(age=25.0, income=np.nan).to_parquet(gendered.folder / "few.parquet")
    fairness = {"protected": ["gender", "engine", "income"]}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mshap_spark.analyses.fairness.stage.MOST_PROFILES", 12)
        stages = f"{CORE},decomposition,fairness,publish"
        return gendered.run("box", stages, **BLACK_BOX, fairness=fairness).out
