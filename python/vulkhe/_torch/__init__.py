"""PyTorch modules, as NumPy functions of one record."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import _data
from .._errors import UnsupportedError
from .._model import Model
from .._origin import within
from .._sources import whole_dtype
from .._spans import TRUTH
from .._traced import fresh, value_of

try:
    import torch
    from torch.export import ExportedProgram, default_decompositions  # noqa: F401
except ImportError as error:
    raise UnsupportedError(
        "reading a module takes PyTorch 2.13 or later; run `pip install -U torch`"
    ) from error

from .batches import Batching
from .modules import Exported, Module
from .support import mixing


class _Importer:
    # Records' shapes may come from ranges, so this waits for the trace.
    batching: Batching

    def __init__(self, module: Module | Exported, samples: Any) -> None:
        self.module = module
        names = module.names
        each = [None] * len(names) if samples is None else _data.per_input(samples, names, "samples")
        self.whole_dtypes = list(map(whole_dtype, each))
        self.samples = [
            None if data is None else _data.samples(name, data, shape, ())[0]
            for name, data, shape in zip(names, each, module.shapes, strict=True)
        ]

    def _batch(self, shapes: Sequence[tuple[int, ...]], count: int) -> list[Any]:
        """The first samples, or any records where there are none."""
        return [
            np.random.default_rng(0).random((count, *shape))
            if own is None
            else own[np.arange(count) % len(own)]
            for own, shape in zip(self.samples, shapes, strict=True)
        ]

    def function(self, *records: Any) -> tuple[Any, ...]:
        module, shapes = self.module, [own.shape for own in records]
        batch = self._batch(shapes, module.count)
        module.settle(batch, self.whole_dtypes)
        graph = module.graph(batch)
        module.require_no_state(batch)
        export_one = partial(module.graph, self._batch(shapes, 1)) if module.can_export else None
        self.batching = Batching(graph, shapes, module.count, export_one)
        if module.can_export:
            self._require_any_count(shapes)
        with within("the model's ends"):
            inputs = [
                fresh(value_of(own).noted(span=TRUTH)) if dtype == torch.bool else own
                for own, dtype in zip(records, module.dtypes, strict=True)
            ]
            # A view is named after the place where it is read.
            return tuple(own.astype(float) for own in self.batching.results(inputs))

    def _require_any_count(self, shapes: Sequence[tuple[int, ...]]) -> None:
        """An export writes the batch's length into its graph as a number like any other."""
        module = self.module
        usual = module(self._batch(shapes, module.count))
        dtypes = [own for own in [*module.dtypes, torch.float32] if own.is_floating_point]
        noise = max(torch.finfo(own).eps ** 0.5 for own in dtypes)
        for count in (1, module.count + 1):
            try:
                outputs = module(self._batch(shapes, count))
            except Exception:
                # It need not take every length.
                continue
            fault = mixing(
                f"a record's results in a batch of {count} differ from those in one of {module.count}"
            )
            for record in range(min(count, module.count)):
                try:
                    pairs = zip(
                        self.batching.part(usual, record),
                        self.batching.part(outputs, record, count),
                        strict=True,
                    )
                    if any((abs(own - other) > noise * (1 + abs(own).max())).any() for own, other in pairs):
                        raise fault
                except (IndexError, ValueError):
                    # A batch of one may have been squeezed away.
                    if count > 1:
                        raise fault from None

    def reference(self, *record: Any) -> tuple[Any, ...]:
        """What the module gives for the record, as the last of a batch of the samples."""
        batch = self._batch([np.shape(own) for own in record], self.module.count)
        for part, own, dtype in zip(batch, record, self.module.dtypes, strict=True):
            if not dtype.is_floating_point and not np.array_equal(torch.tensor(own).to(dtype).numpy(), own):
                raise ValueError(f"the record is not of {dtype}")
            part[-1] = own
        return tuple(self.batching.part(self.module(batch), -1))


def convert(model: Any, given: int, samples: Any) -> Model:
    if not isinstance(model, torch.nn.Module | ExportedProgram):
        raise UnsupportedError(
            f"the model is a {type(model).__name__}; give a `torch.nn.Module` or an `ExportedProgram`"
        )
    module = Exported(model) if isinstance(model, ExportedProgram) else Module(model, given)
    importer = _Importer(module, samples)
    return Model(importer.function, importer.reference, module.names, module.shapes)
