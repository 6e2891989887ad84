"""What a table's own folder can tell at once, where asking Delta would take a second or more."""

from pathlib import Path
from urllib.parse import unquote


def lacks_partition(table: Path, run_id: str) -> bool:
    """Say whether no file was ever written for a run. False if the files are not kept in a folder per run."""
    # Folded, since a file system may not tell letter case apart.
    names = [unquote(entry.name).casefold() for entry in table.iterdir() if entry.name != "_delta_log"]
    return all(name.partition("=")[0] == "run_id" and name != f"run_id={run_id}".casefold() for name in names)


def latest_version(table: Path) -> int:
    """Return the number of the last commit in the table's log."""
    return max(int(commit.stem) for commit in (table / "_delta_log").glob(f"{'[0-9]' * 20}.json"))
