"""Find Java and fetch Delta's JARs, which Spark needs to start outside Databricks."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import PackageNotFoundError, distribution, version
from pathlib import Path

from mshap_spark.errors import MshapError

OLDEST_JAVA = 17

_INSTALL_JAVA = (
    f"Install Java {OLDEST_JAVA} or later (`apt install openjdk-17-jre-headless`, `brew install openjdk@17`, "
    "or Temurin from adoptium.net), and put it on PATH or point JAVA_HOME at it."
)
# Use only Ivy's default repository. Spark's resolver also asks a second, and is noisy if it is unreachable.
_IVY_SETTINGS = (
    '<ivysettings><settings defaultResolver="central"/>'
    '<resolvers><ibiblio name="central" m2compatible="true"/></resolvers></ivysettings>'
)
# Delta's other dependencies come with Spark, in the versions that Spark needs.
_OWN_GROUPS = ("io.delta_", "io.unitycatalog_")


def cache_folder() -> Path:
    """Where the JARs and Spark's logs are kept."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("MSHAP_CACHE_DIR") or home / "mshap-spark").resolve()


def quoted(option: str) -> str:
    """Quote a JVM option, so that Spark does not split it at a space or a quote in its path."""
    return '"' + option.replace("\\", "\\\\").replace('"', '\\"') + '"'


def find_java() -> str:
    """Return the path of the `java` that Spark will launch, after checking its version."""
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=str(Path(home) / "bin") if home else None)
    if java is None:
        where = f"in JAVA_HOME ({home})" if home else "on PATH"
        raise MshapError(f"Spark needs Java, and there is none {where}. {_INSTALL_JAVA}")
    reply = subprocess.run([java, "-version"], capture_output=True, text=True, check=False)
    found = re.search(r'version "(?:1\.)?(\d+)', reply.stderr + reply.stdout)
    if found is None:
        raise MshapError(f"Spark needs Java, and {java} does not run. {_INSTALL_JAVA}")
    if int(found[1]) < OLDEST_JAVA:
        raise MshapError(f"Spark needs a newer Java than {found[1]}, which {java} is. {_INSTALL_JAVA}")
    return java


def delta_jars(java: str) -> list[Path]:
    """Return the JARs that match the installed pyspark and delta-spark, fetching them the first time."""
    if not (folder := jar_folder()).is_dir():
        print("Fetching Delta Lake's JARs from Maven, once…", file=sys.stderr)
        _fetch(java, *_artifact(), folder)
    return sorted(folder.glob("*.jar"))


def jar_folder() -> Path:
    return cache_folder() / "jars" / "-".join(_artifact())


def _artifact() -> tuple[str, str]:
    try:
        spark, delta = version("pyspark"), version("delta-spark")
    except PackageNotFoundError as error:
        raise MshapError(
            f"A local run needs {error.name}. Install mshap-spark with its [local] extra."
        ) from None
    return f"delta-spark_{'.'.join(spark.split('.')[:2])}_2.13", delta


def _fetch(java: str, artifact: str, release: str, folder: Path) -> None:
    ivy = next(Path(str(distribution("pyspark").locate_file("pyspark/jars"))).glob("ivy-*.jar"))
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as name:
        scratch = Path(name)
        (scratch / "ivy.xml").write_text(_IVY_SETTINGS)
        settings = os.environ.get("MSHAP_IVY_SETTINGS") or scratch / "ivy.xml"
        command = [java, "-jar", str(ivy), "-settings", str(settings), "-cache", str(scratch / "cache")]
        command += ["-dependency", "io.delta", artifact, release, "-confs", "default", "-types", "jar"]
        command += ["-retrieve", f"{scratch}/jars/[organisation]_[artifact]-[revision].[ext]", "-error"]
        reply = subprocess.run(command, capture_output=True, text=True, check=False)
        if reply.returncode:
            raise MshapError(
                f"Could not fetch io.delta:{artifact}:{release} from Maven. Behind a mirror, "
                "name an Ivy settings "
                f"file in MSHAP_IVY_SETTINGS; offline, copy {folder} from another machine.\n"
                + (reply.stderr or reply.stdout).strip()[-600:]
            )
        for jar in (scratch / "jars").iterdir():
            if not jar.name.startswith(_OWN_GROUPS):
                jar.unlink()
        try:
            (scratch / "jars").rename(folder)  # All or nothing, should the fetch be interrupted.
        except OSError:
            if not folder.is_dir():  # Else another process got there first.
                raise


if __name__ == "__main__":  # For the Makefile, which runs --check before anything is installed.
    try:
        found_java = find_java()
        if "--check" not in sys.argv:
            delta_jars(found_java)
    except MshapError as failure:
        sys.exit(str(failure))
