import pytest

from mshap_spark import InputError
from mshap_spark.analyses.registry import load_config
from mshap_spark.errors import closest

GOOD = """\
name: Motor é
portfolio: {path: data/policies.parquet, exposure: Exposure}
frequency: {model: "models:/f@champion", exposure_as: offset}
severity: {model: severity.json}
output: {path: "s3://bucket/out"}
mlflow: {tracking_uri: "sqlite:///mlflow.db"}
"""


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "config.yml").write_bytes(text.encode(encoding))
    return load_config(tmp_path / "config.yml")


def test_relative_paths_start_at_the_files_folder_and_uris_are_left_alone(tmp_path):
    config = read(tmp_path, GOOD)
    assert config.portfolio.path == f"{tmp_path}/data/policies.parquet"
    assert config.severity.model == f"{tmp_path}/severity.json"
    assert config.mlflow.tracking_uri == f"sqlite:///{tmp_path}/mlflow.db"
    assert (config.frequency.model, config.output.path) == ("models:/f@champion", "s3://bucket/out")
    assert (config.attribution.alpha, config.attribution.mean) == ("absolute", "rows")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_byte_order_mark_and_crlf_change_nothing(tmp_path, encoding):
    assert read(tmp_path, GOOD.replace("\n", "\r\n"), encoding) == read(tmp_path, GOOD)


@pytest.mark.parametrize("text", ["007", "2026-10-05", "2026.10", "No", "12:30", "2026", "1e3"])
def test_text_that_yaml_would_reinterpret_stays_as_typed(tmp_path, text):
    assert read(tmp_path, f"{GOOD}attribution:\n  reference_run: {text}").attribution.reference_run == text


def test_a_link_keeps_its_own_name(tmp_path):
    (tmp_path / "severity.json").symlink_to("blob")
    assert read(tmp_path, GOOD).severity.model == f"{tmp_path}/severity.json"


def test_a_bare_section_means_its_defaults(tmp_path):
    assert read(tmp_path, f"{GOOD}attribution:\n") == read(tmp_path, GOOD)


def test_all_problems_come_at_once(tmp_path):
    text = GOOD.replace("exposure:", "exposur:").replace(", exposure_as: offset", ", features: 3")
    with pytest.raises(InputError) as caught:
        read(
            tmp_path,
            text.replace("output: {", "output: {schema: a.b, ") + "attribution: {alpha: best}\ncolour: red",
        )
    for expected in (
        "has 6 problems",
        "portfolio.exposur: unknown key. The closest is 'exposure'.",
        "frequency.exposure_as: required. Say how training used exposure: offset, weight, feature, none.",
        "frequency.features: give a list",
        "output: give either path or schema.",
        "attribution.alpha: should be 'absolute', 'squared', 'uniform', 'raw' or 'centred'; found 'best'.",
        "colour: unknown key. The keys here: name, portfolio",
    ):
        assert expected in str(caught.value)


def test_problems_inside_the_rating_sections_name_their_place(tmp_path):
    text = """
relativities:
  bands: {age: [30, 25], power: many}
  groups: {area: {north: [A, B], south: [B]}, class: {1: [1, 2], 2: [3, 4]}}
  overrides: [{feature: area, level: A, relativity: 0, resaon: x}]
export: {factors: {area: {nmae: Zone}}}
"""
    with pytest.raises(InputError) as caught:
        read(tmp_path, GOOD + text)
    for expected in (
        "relativities.bands.age: give from 1 to 249 edges, each above the last.",
        "relativities.bands.power: give a list of numbers, or `values`",
        "relativities.groups.area: give 'B' only once.",
        "relativities.groups.class: '2' would mean both a group and a level in another.",
        "relativities.overrides.0.relativity: should be greater than 0",
        "relativities.overrides.0.reason: required.",
        "relativities.overrides.0.resaon: unknown key. The closest is 'reason'.",
        "export.factors.area.nmae: unknown key. The closest is 'name'.",
    ):
        assert expected in str(caught.value)


@pytest.mark.parametrize(
    ("text", "encoding", "message"),
    [
        (GOOD + "name: other", "utf-8", "line 7: the key 'name' is repeated"),
        ("name: [", "utf-8", "not valid YAML, at line 1"),
        (GOOD, "cp1252", "not UTF-8"),
        ("", "utf-8", "name: required"),
        ("- a list", "utf-8", "should hold keys and values"),
        (
            GOOD.replace(", exposure: Exposure", "") + "attribution: {mean: exposure}",
            "utf-8",
            "must name a column",
        ),
    ],
)
def test_a_broken_file_names_its_fault(tmp_path, text, encoding, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, encoding)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * 2_000_001, "over 2 MB"),
        (
            "a0: &a0 [1, 2]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60)),
            "500,000 values",
        ),
        ("a: " + "[" * 5_000 + "]" * 5_000, "nested too deeply"),
    ],
    ids=["long", "aliases", "deep"],
)
def test_a_config_past_the_limits_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_a_name_with_its_words_in_another_order_is_suggested():
    assert closest("Driver Age", ["Age of Driver", "Fuel"]) == " The closest is 'Age of Driver'."
    assert closest("Driver Age", ["Fuel"]) == ""
