"""A portfolio, a model and an output on S3, against a server that the test starts: `make test-s3`."""

import os
import subprocess
import sys
from pathlib import Path

import pyspark
import pytest

from mshap_spark.spark.java import cache_folder, delta_jars, find_java
from tests.bundle import ROOT
from tests.connect import free_port
from tests.motor import read_table
from tests.tables import assert_same_tables

pytestmark = [pytest.mark.slow, pytest.mark.processes, pytest.mark.s3]

# Those of Hadoop 3.5.0, which pyspark 4.2 has.
JARS = (
    "org.apache.hadoop:hadoop-aws:3.5.0",
    "software.amazon.awssdk:bundle:2.35.4",
    "software.amazon.s3.analyticsaccelerator:analyticsaccelerator-s3:1.3.1",
)


def s3_jars():
    folder = cache_folder() / "jars" / "s3"
    if not folder.is_dir():
        ivy, scratch = (
            next(Path(pyspark.__file__).with_name("jars").glob("ivy-*.jar")),
            folder.with_suffix(".part"),
        )
        for each in JARS:
            options = ["-dependency", *each.split(":"), "-notransitive", "-confs", "default", "-types", "jar"]
            options += ["-cache", scratch / "cache", "-retrieve", f"{scratch}/[artifact].[ext]", "-error"]
            subprocess.run([find_java(), "-jar", ivy, *options], check=True)
        scratch.rename(folder)
    return sorted(folder.glob("*.jar"))


@pytest.fixture(scope="module")
def bucket():
    boto3, moto = pytest.importorskip("boto3"), pytest.importorskip("moto.server")
    server = moto.ThreadedMotoServer("127.0.0.1", port := free_port(), verbose=False)
    server.start()
    keys = {"aws_access_key_id": "test", "aws_secret_access_key": "test", "region_name": "us-east-1"}
    yield boto3.resource("s3", endpoint_url=f"http://127.0.0.1:{port}", **keys).create_bucket(
        Bucket="pricing"
    )
    server.stop()


def submit(bucket, *arguments):
    url = bucket.meta.client.meta.endpoint_url
    settings = {
        "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
        "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
        "spark.sql.shuffle.partitions": 2,
        "spark.databricks.delta.snapshotPartitions": 1,
        "spark.ui.enabled": "false",
        "spark.driver.extraClassPath": os.pathsep.join(map(str, [*delta_jars(find_java()), *s3_jars()])),
    }
    s3a = {"endpoint": url, "endpoint.region": "us-east-1", "path.style.access": "true"}
    s3a["aws.credentials.provider"] = (
        "software.amazon.awssdk.auth.credentials.EnvironmentVariableCredentialsProvider"
    )
    settings |= {f"spark.hadoop.fs.s3a.{key}": value for key, value in s3a.items()}
    variables = {
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    variables |= {"MLFLOW_S3_ENDPOINT_URL": url, "AWS_DEFAULT_REGION": "us-east-1"}
    variables |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    command = [Path(pyspark.__file__).with_name("bin") / "spark-submit", "--master", "local[2]"]
    command += [each for key, value in settings.items() for each in ("--conf", f"{key}={value}")]
    command += [ROOT / "jobs/submit.py", *arguments]
    return subprocess.run(
        command, env=os.environ | variables, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def test_a_run_on_s3_gives_the_tables_of_a_local_one(motor, bucket, tmp_path):
    bucket.put_object(Key="book/policies.parquet", Body=motor.portfolio.drop(columns="since").to_parquet())
    bucket.put_object(Key="severity.json", Body=bytes(motor.severity.save_raw("json")))
    places = {
        "portfolio": {"path": "s3a://pricing/book"},
        "severity": {"model": "s3://pricing/severity.json"},
    }
    config = motor.config("s3", output={"path": "s3a://pricing/out"}, **places)
    for arguments in ("check", config), ("run", config), ("report", config, tmp_path / "report.html"):
        reply = submit(bucket, *arguments)
        assert reply.returncode == 0, reply.stdout[-3000:]
    for each in bucket.objects.filter(Prefix="out/"):
        if not each.key.endswith("/"):
            (tmp_path / each.key).parent.mkdir(parents=True, exist_ok=True)
            bucket.download_file(each.key, str(tmp_path / each.key))
    named = ["input", "input_version", "severity_model", "severity_version"]
    assert_same_tables(
        lambda name: read_table(tmp_path / "out", name),
        lambda name: motor.table(name).drop(columns=named, errors="ignore"),
    )


@pytest.mark.parametrize(
    ("output", "said"),
    [("s3a://absent/out", "there is no such bucket"), ("s3://pricing/out", "starts s3a://")],
)
def test_an_output_that_spark_cannot_reach_is_refused_with_the_way_out(motor, bucket, output, said):
    reply = submit(bucket, "check", motor.config("unreachable", output={"path": output}))
    assert (reply.returncode, said in reply.stdout) == (2, True), reply.stdout[-3000:]
