"""Speed up the local JVM's start with a class-data archive, which holds Spark's classes already parsed.

The first whole run lists the classes that it loads, and a background process then builds the archive. So no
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
    """Return this installation's archive path. The JVM ignores an archive made with other JARs or Java."""
    files = [Path(java).resolve(), *sorted(_spark_home().glob("jars/spark-core*")), *delta_jars(java)]
    key = hashlib.sha256(repr([(file, file.stat().st_mtime) for file in files]).encode()).hexdigest()
    return cache_folder() / "classes" / f"{key[:16]}.jsa"


def archive_options(java: str, may_list: bool) -> list[str]:
    """Return the JVM options to use the archive or, if there is none and `may_list`, to list classes for it.

    An empty archive file marks a JVM that cannot make one.
    """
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
    """After a whole run, build the archive from this process's class list, if any. Else delete the list."""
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
    """Build the archive from a class list. spark-submit does it, so that the class path matches a run's."""
    java = find_java()
    whole, draft = listed.with_suffix(".whole"), listed.with_suffix(".draft")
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
