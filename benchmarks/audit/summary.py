"""The audit's results by group, and its findings."""

from __future__ import annotations

import collections
from collections.abc import Iterable
from typing import Any

from scipy import stats

from .trial import CONFIDENCE

Record = dict[str, Any]
_COLUMNS = ("true", "false", "no claim", "refused", "unexplained", "crash")
_SURPRISE = 0.001  # A group fails if so many false claims have less chance at the stated rate.


def counts(records: Iterable[Record]) -> dict[str, collections.Counter[str]]:
    groups: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for record in records:
        for group in ["all", *record["groups"]]:
            groups[group][record["result"]] += 1
    return dict(sorted(groups.items(), key=lambda pair: (pair[0] != "all", pair[0])))


def findings(records: list[Record]) -> list[str]:
    """Crashes, refusals with no cause, wrong exact claims, and groups with too many false ones."""
    found = [
        f"Seed {one['seed']}: {one['result']}: "
        + (one.get("detail") or "called exact").splitlines()[-1]
        for one in records
        if one["result"] in ("crash", "unexplained")
        or (one["result"] == "false" and one.get("exact"))
    ]
    for group, count in counts(records).items():
        false, claims = count["false"], count["true"] + count["false"]
        if stats.binom.sf(false - 1, claims, 1 - CONFIDENCE) < _SURPRISE:
            found.append(f"{group}: {false} of {claims} claims are false.")
    return found


def table(records: list[Record]) -> str:
    rows = [["Group", *_COLUMNS, "false share"], ["---"] * (len(_COLUMNS) + 2)]
    for group, count in counts(records).items():
        share = count["false"] / max(count["true"] + count["false"], 1)
        rows.append([group, *(str(count[column]) for column in _COLUMNS), f"{share:.1%}"])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
