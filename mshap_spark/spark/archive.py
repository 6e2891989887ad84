"""A class-data archive, with which the local JVM loads Spark's classes ready parsed.

The first whole run lists the classes that it loads, and leaves the archive to a process of its own. So no
command waits for it, and a container that is thrown away after one run pays nothing.
"""

import hashlib
import os
import re
import subprocess
import sys
import time
from contextlib import suppress
from importlib.metadata import distribution
from pathlib import Path

from mshap_spark.spark.java import cache_folder, delta_jars, find_java, quoted

_KEEP_SECONDS = 30 * 24 * 3600
# Java 17 can crash when a profiler or an agent hooks the loading of an archived class.
_AGENT = re.compile("-(javaagent|agentlib|agentpath)|FlightRecording")
_OPTION_VARIABLES = "JAVA_TOOL_OPTIONS", "JDK_JAVA_OPTIONS", "_JAVA_OPTIONS", "SPARK_SUBMIT_OPTS"


def archive_file(java: str) -> Path:
    """The JVM ignores an archive of another Java or other JARs, so each installation has its own."""
    files = [Path(java).resolve(), *sorted(_spark_home().glob("jars/spark-core*")), *delta_jars(java)]
    key = hashlib.sha256(repr([(file, file.stat().st_mtime) for file in files]).encode()).hexdigest()
    return cache_folder() / "classes" / f"{key[:16]}.jsa"


def archive_options(java: str, may_list: bool) -> list[str]:
    """Use the archive if it is there. An empty one marks a JVM that cannot make any."""
    if any(_AGENT.search(os.environ.get(name, "")) for name in _OPTION_VARIABLES):
        return []
    archive = archive_file(java)
    with suppress(OSError):
        if archive.exists():
            archive.touch()
            return [quoted(f"-XX:SharedArchiveFile={archive}")] if archive.stat().st_size else []
        if may_list:
            archive.parent.mkdir(exist_ok=True)
            return [quoted(f"-XX:DumpLoadedClassList={_own_list()}")]
    return []


def finish_list(is_whole: bool) -> None:
    """Have this process's list, if it has one, made into the archive."""
    if is_whole and _own_list().exists():
        quiet = subprocess.DEVNULL
        command = [sys.executable, "-m", __name__, str(_own_list())]
        subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True)
    else:
        with suppress(OSError):
            _own_list().unlink()


def _own_list() -> Path:
    return cache_folder() / "classes" / f"{os.getpid()}.list"


def _spark_home() -> Path:
    return Path(os.environ.get("SPARK_HOME") or str(distribution("pyspark").locate_file("pyspark")))


def _build(listed: Path) -> None:
    """Through spark-submit, so that the class path is the one that a run will have."""
    java, whole, draft = find_java(), listed.with_suffix(".whole"), listed.with_suffix(".draft")
    whole.write_bytes(listed.read_bytes().rpartition(b"\n")[0])  # The JVM may be part-way through a line.
    options = ["-Xshare:dump", f"-XX:SharedClassListFile={whole}", f"-XX:SharedArchiveFile={draft}"]
    command = [
        str(_spark_home() / "bin/spark-submit"),
        "--driver-java-options",
        " ".join(map(quoted, options)),
    ]
    command += ["--driver-class-path", os.pathsep.join(map(str, delta_jars(java))), "pyspark-shell"]
    environment = os.environ | {"SPARK_HOME": str(_spark_home()), "PYSPARK_PYTHON": sys.executable}
    try:
        subprocess.run(command, env=environment, timeout=600, check=True)
    except (OSError, subprocess.SubprocessError):
        draft.unlink(missing_ok=True)
    draft.touch()
    draft.replace(archive_file(java))
    for file in listed.parent.iterdir():
        if file in (listed, whole) or file.stat().st_mtime < time.time() - _KEEP_SECONDS:
            file.unlink()


if __name__ == "__main__":
    _build(Path(sys.argv[1]))
