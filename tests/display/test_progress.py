"""A long step says how it is going."""

import threading
import time

import pytest

from mshap_spark.display import progress as module
from mshap_spark.display.progress import counted, doing, progress


def test_a_log_gets_the_task_and_the_count(monkeypatch, capsys):
    monkeypatch.setattr(module, "FIRST_LINE_SECONDS", 0.01)
    monkeypatch.setattr(module, "LINE_SECONDS", 0.01)
    said, wanted = "", " s  [b]frequency, penalty 2 of 3\n"
    with progress("surrogate") as say, doing("[b]frequency"):
        for item in counted("abc", "penalty"):
            for _ in range(6_000 * (item == "b")):
                if wanted in (said := said + capsys.readouterr().err):
                    break
                time.sleep(0.01)
        say("a GLM")
    assert wanted in said
    *lines, last = (said + capsys.readouterr().err).splitlines()
    assert lines[-1].startswith("  … surrogate")
    assert last.startswith("  ✓ surrogate")
    assert last.endswith("a GLM")


def test_a_step_that_fails_stops_its_watcher_and_claims_no_success(capsys):
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError), progress("parts"), doing("writing"):
        _ = 1 / 0
    assert set(threading.enumerate()) <= before
    assert not capsys.readouterr().err
