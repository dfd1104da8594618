"""A total's statistics and a search's answer, as a table or as arrays."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from .._parties import Client
from .._program import Interface
from .._task_plans import StatisticPlan
from ..search import Answer
from . import files, reporting, wording, writing
from .reporting import Exit, UsageError


def check_path(path: Path, others: list[Path | None]) -> None:
    files.check_output(path, None, others)
    if path.suffix.lower() not in (*writing.DELIMITERS, ".npz"):
        raise UsageError(f"the name {path} tells no format for this; end it in .csv, .tsv or .npz")


def _write(path: Path, arrays: dict[str, Any], header: list[str], rows: Any) -> None:
    with files.replacing(path) as file:
        if path.suffix.lower() == ".npz":
            writing.write_arrays(file, arrays)
        else:
            writing.write_rows(file, writing.DELIMITERS[path.suffix.lower()], header, rows)


def _labels(plan: StatisticPlan, place: tuple[int, ...]) -> list[str]:
    """A value's group, its column, and its other column or its bin."""
    group, rest = ([plan.groups[place[0]]], place[1:]) if plan.groups else ([""], place)
    split = len(rest) // 2 if plan.kind == "covariance" else len(rest) - (plan.kind == "histogram")

    def column(own: tuple[int, ...]) -> str:
        return plan.columns[own[0] if own else 0] if plan.columns else "_".join(map(str, own))

    if plan.kind == "histogram":
        return [
            *group,
            column(rest[:split]),
            f"from {plan.edges[rest[-1]]!r} to {plan.edges[rest[-1] + 1]!r}",
        ]
    return [*group, column(rest[:split]), column(rest[split:]) if plan.kind == "covariance" else ""]


def write_statistics(
    arguments: argparse.Namespace, interface: Interface, found: dict[str, Any], records: int
) -> int:
    rows = (
        [own.name, *_labels(own, place), "" if np.isnan(value) else repr(float(value))]
        for own in interface.plan.statistics
        for place, value in np.ndenumerate(found[own.name])
    )
    _write(arguments.out, found, ["statistic", "group", "column", "with", "value"], rows)
    counts = wording.counted(len(found), "statistic"), wording.counted(records, "record")
    text = f"Wrote {arguments.out}: {' of '.join(counts)}"
    return reporting.done(arguments, text, {"out": str(arguments.out), "records": records})


def write_answer(arguments: argparse.Namespace, client: Client, answer: Answer) -> int:
    """Matches that are sure are written even if there may be others, which is then said."""
    shortfall = None
    if answer.wanted == "count":
        arrays = {"count": np.array([client.decrypt(answer)])}
        text = wording.counted(arrays["count"][0], "row") + " above the threshold"
    elif answer.wanted == "scores":
        scores = client.decrypt(answer)
        arrays, text = (
            {"row": scores.rows, "score": scores.values},
            wording.counted(len(scores.rows), "score"),
        )
    else:
        matches, shortfall = answer.sure_matches(client)
        arrays = {"row": matches.rows} | {
            f"payload_{number}": own for number, own in enumerate(matches.payloads.T)
        }
        text = wording.counted(len(matches), "matching row")
    _write(arguments.out, arrays, list(arrays), zip(*(own.tolist() for own in arrays.values()), strict=True))
    if shortfall:
        shortfall = shortfall.replace(", or call `sure_matches`", "")
        reporting.logger.warning("there may be other matches: %s", shortfall)
    fields = {"out": str(arguments.out), "wanted": answer.wanted, "is_complete": not shortfall}
    return reporting.done(
        arguments, f"Wrote {arguments.out}: {text}", fields, Exit.REFUSED if shortfall else Exit.DONE
    )
