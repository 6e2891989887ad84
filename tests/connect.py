"""A real Spark Connect server on loopback. Run as a module, it serves until its input closes."""

import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


def serve(spark):
    """Start the service inside a classic session's JVM, and return its URL."""
    spark_package = spark._jvm.org.apache.spark
    settings = spark_package.SparkEnv.get().conf()
    settings.set("spark.connect.grpc.binding.address", "127.0.0.1")
    settings.set("spark.connect.grpc.binding.port", str(port := free_port()))
    spark_package.sql.connect.service.SparkConnectService.start(spark._jsc.sc())
    return f"sc://127.0.0.1:{port}"


@contextmanager
def server_process(catalog):
    """Serve from another process, so that this one has no JVM at all."""
    command = [sys.executable, "-m", "tests.connect", catalog]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=Path(__file__).parents[1], text=True, **pipes) as process:
        yield next(line.strip() for line in process.stdout if line.startswith("sc://"))


if __name__ == "__main__":
    from mshap_spark.spark.session import get_spark

    print(serve(get_spark(Path(sys.argv[1]))), flush=True)
    sys.stdin.read()
