"""A run's checks, for validation_log: this process's, and those of earlier processes that still count."""

from collections.abc import Iterable
from dataclasses import asdict, fields
from functools import cached_property
from typing import Any

from mshap_spark.checks import Check
from mshap_spark.runs.states import Progress, StageState
from mshap_spark.runs.writer import RunWriter
from mshap_spark.storage.tables import VALIDATION_LOG


class CheckLog:
    def __init__(self, writer: RunWriter) -> None:
        self._writer = writer
        self._new: dict[str, list[Check]] = {}  # By stage, for those that this process has begun.
        self._stored: list[tuple[str, Check]] = []  # What the table is known to hold.
        self._outdated: set[str] = set()  # The stages that were done before this process made them stale.
        self._is_saved = True

    @property
    def has_new_checks(self) -> bool:
        return any(self._new.values())

    def begin(self, stage: str, before: Progress, after: Progress) -> None:
        """Drop a stage's earlier checks, and those of the stages that it makes stale."""
        self._new[stage] = []
        self._outdated |= set(before.having(StageState.DONE)) - set(after.having(StageState.DONE))
        if stage in after.stages or after.stages != before.stages:
            self._is_saved = False

    def add(self, stage: str, checks: Iterable[Check]) -> None:
        self._new.setdefault(stage, []).extend(checks)
        self._is_saved = False

    def entries(self, progress: Progress) -> list[tuple[str, Check]]:
        """Return each check with its stage. A failed gate's check is kept until its stage is rerun."""
        done = set(progress.having(StageState.DONE)) - set(self._new)
        failed = set(progress.having(StageState.FAILED)) - set(self._new)
        earlier = [
            (stage, check)
            for stage, check in (self._earlier if done or failed else [])
            if stage in done or (stage in failed and check.blocking and not check.passed)
        ]
        return earlier + [(stage, check) for stage, checks in self._new.items() for check in checks]

    def rows(self, progress: Progress) -> list[dict[str, Any]]:
        entries = self.entries(progress)
        return [asdict(check) | {"stage": stage, "passed": check.passed} for stage, check in entries]

    def save(self, progress: Progress) -> None:
        if self._is_saved:
            return
        if self._writer.has_company:
            self._save_own(progress)
            return
        entries, stored, self._stored = self.entries(progress), self._stored, []  # Unknown, if this fails.
        n_kept = len(stored) if entries[: len(stored)] == stored else 0
        self._writer.extend_rows(VALIDATION_LOG, self.rows(progress), n_kept)
        self._stored, self._is_saved = entries, True

    def _save_own(self, progress: Progress) -> None:
        """Replace only this process's checks, and those that it made stale."""
        rows = [row for row in self.rows(progress) if row["stage"] in self._new]
        self._writer.replace_some(VALIDATION_LOG, rows, "stage", sorted({*self._new, *self._outdated}))
        self._is_saved = True

    @cached_property
    def _earlier(self) -> list[tuple[str, Check]]:
        names = [field.name for field in fields(Check) if field.name != "outcome"]
        writer = self._writer
        rows = writer.record.fetch(writer.lake, VALIDATION_LOG).to_pylist() if writer.earlier else []
        self._stored = [
            (row["stage"], Check(**{name: row[name] for name in names}, outcome=row["passed"]))
            for row in rows
        ]
        return self._stored
