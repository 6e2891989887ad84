"""A program written against a release keeps working."""

from pathlib import Path

import pytest

import mshap_spark
from tests.surface import REQUIRED, surface

RELEASES = sorted(Path(__file__).with_name("releases").glob("*/surface.txt"))


def breaks(release):
    old, new = set(release.read_text("utf-8").splitlines()), set(surface())
    lost = {line for line in old - new if not line.endswith(REQUIRED)}
    # A key that held only text may gain a form with keys of its own.
    owners = {
        line for line in old if not line.startswith("key ") or any(o.startswith(f"{line}.") for o in old)
    }
    demanded = {line for line in new - old if line.endswith(REQUIRED) and _owner(line) in owners | {"key"}}
    return sorted(lost | demanded)


def _owner(line):
    """Give the function, command or section that would ask for it. A new one may ask for anything."""
    kind, name = line.split()[:2]
    return f"{kind} {name.rpartition('.')[0] if kind == 'key' else name.partition('(')[0]}".strip()


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.parent.name)
def test_nothing_that_was_released_is_gone_moved_or_newly_required(release):
    assert breaks(release) == []


def test_a_lost_keyword_a_moved_argument_and_a_new_demand_are_noticed(monkeypatch):
    monkeypatch.setitem(
        vars(mshap_spark), "attribute", lambda spark_frame, severity, frequency, *, book: None
    )
    assert {
        "python attribute(alpha)",
        "python attribute(frequency) is at 1",
        "python attribute(book) is required",
    } < set(breaks(RELEASES[0]))
