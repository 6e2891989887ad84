"""Two processes' changes to one record both survive, in either order."""

import random

from mshap_spark.runs.merging import merged


def test_seeded_changes_to_different_stages_commute():
    rng = random.Random(0)

    def changed(record, stages):
        notes, done = dict(record["state"]["notes"]), set(record["state"]["stages"])
        for stage in stages:
            done ^= {stage}
            notes |= {stage: {"value": rng.random()}} if stage in done else {}
        return {"state": {"stages": sorted(done), "notes": {k: v for k, v in notes.items() if k in done}}}

    for _ in range(200):
        base = changed({"state": {"stages": [], "notes": {}}}, rng.sample("abcdef", 3))
        ours, theirs = changed(base, rng.sample("abc", 2)), changed(base, rng.sample("def", 2))
        notes = {
            k: v
            for each, own in ((ours, "abc"), (theirs, "def"))
            for k, v in each["state"]["notes"].items()
            if k in own
        }
        for found in merged(base, ours, theirs), merged(base, theirs, ours):
            assert (sorted(found["state"]["stages"]), found["state"]["notes"]) == (sorted(notes), notes)
