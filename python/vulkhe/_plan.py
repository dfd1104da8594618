"""What the compiler chose."""

from __future__ import annotations

import html
import json
from collections.abc import Sequence
from dataclasses import dataclass, field

from ._plan_layers import LayerPlan, drawing


@dataclass(frozen=True)
class RangePlan:
    """The range of an input, an output or an operand.

    Unless it is proved, a record that leaves it is refused.
    """

    name: str
    low: float
    high: float
    proved: bool


@dataclass(frozen=True)
class FunctionPlan:
    """How a function is approximated, with its largest error and, for a step, its gap."""

    range: RangePlan
    method: str
    error: float
    gap: float | None
    gap_is_stated: bool


@dataclass(frozen=True, repr=False)
class Plan:
    """What a program will do and cost. Print it for a report.

    Records travel in packs, and the sizes of messages, bootstraps and times are those of one pack.
    Times come from a model of two threads of a processor on which a `fast` bootstrap takes 1.6 s. Unless it
    `isolates_records`, one record far from the samples can withhold its whole pack. `gpu_seconds` is
    modelled from an RTX 3090's published peaks, and not measured.
    """

    degree: int
    prime_bits: list[int]
    scale_bits: int
    secure: bool
    lanes: int
    records_per_pack: int
    depth: int
    bootstraps: int
    rotation_keys: int
    key_bytes: int
    request_bytes: int
    reply_bytes: int
    memory_bytes: int
    setup_seconds: float
    client_seconds: float
    server_seconds: float
    tolerance: float
    approximation_error: float
    noise_error: float
    margin: float
    inputs: list[RangePlan]
    functions: list[FunctionPlan]
    outputs: list[RangePlan]
    _report: str = field(compare=False)
    # An earlier release's pickle lacks these, and takes the defaults.
    guards: Sequence[RangePlan] = field(default=(), compare=False)
    isolates_records: bool = field(default=False, compare=False)
    checked_records: int = field(default=0, compare=False)
    warnings: Sequence[str] = field(default=(), compare=False)
    promise: str = field(default="worst_case", compare=False)
    held_out_samples: int = field(default=0, compare=False)
    noise_records: int = field(default=0, compare=False)
    likely_error: float = field(default=0.0, compare=False)
    layers: Sequence[LayerPlan] = field(default=(), compare=False)
    target: str = field(default="cpu", compare=False)
    gpu_seconds: float = field(default=0.0, compare=False)
    gpu_moved_bytes: int = field(default=0, compare=False)
    gpu_memory_bytes: int = field(default=0, compare=False)
    disclosures: Sequence[str] = field(default=(), compare=False)
    stored_bytes: int = field(default=0, compare=False)
    shareable: int | None = field(default=None, compare=False)
    sharing_error: float = field(default=0.0, compare=False)

    def __repr__(self) -> str:
        return self._report

    def _repr_html_(self) -> str:
        width, cell = len("Parameters  "), '<{0} style="text-align: left">{1}</{0}>'
        rows = (
            cell.format("th", html.escape(line[:width].strip()))
            + cell.format("td", html.escape(line[width:]))
            for line in self._report.splitlines()
        )
        return drawing(self.layers) + "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def parse(text: str, report: str) -> Plan:
    fields = json.loads(text)
    for name in ["inputs", "outputs", "guards"]:
        fields[name] = [RangePlan(**own) for own in fields[name]]
    fields["functions"] = [
        FunctionPlan(**{**own, "range": RangePlan(**own["range"])}) for own in fields["functions"]
    ]
    fields["layers"] = [LayerPlan(**own) for own in fields["layers"]]
    return Plan(**fields, _report=report)
