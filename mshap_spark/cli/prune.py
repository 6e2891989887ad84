"""The `prune` command."""

from mshap_spark.config import Config
from mshap_spark.display.progress import progress
from mshap_spark.display.terminal import note, show, table
from mshap_spark.pipeline.plan import all_stages
from mshap_spark.runs.prune import compact, prune, verdicts
from mshap_spark.storage.lake import Lake


def prune_book(config: Config, lake: Lake, keep: int, dry_run: bool) -> None:
    decided = verdicts(config, lake, keep, all_stages().values())
    dropped = "would be dropped" if dry_run else "dropped"
    rows = [
        (
            each.record.run_id,
            each.record.status,
            f"{each.record.n_policies:,}",
            f"kept: {each.kept_because}" if each.kept_because else dropped,
        )
        for each in decided
        if each.record.pruned_at is None
    ]
    if not dry_run:
        with progress("prune"):
            prune(lake, decided)
        with progress("compact"):
            damage = compact(lake, decided)
        for error in damage:
            note(f"Warning: {error}")
    show(table(["Run", "Status", "Policies", "Per-policy rows"], rows, right=[2]))
    if not dry_run:
        show(
            "",
            "Dropped files leave the disk at the first prune after the tables' retention: 7 days by default.",
        )
