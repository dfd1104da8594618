"""Models from their files, and what they ask of a table of samples."""

from __future__ import annotations

import importlib.util
import pickle
import re
import sys
import traceback
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import _compile
from .._errors import Error, FileError, InputError, UnsupportedError
from .._tables.program import TableModel
from .._tracing import tracing
from ..hub._checkpoint import Checkpoint
from . import files
from .reading.needs import Column, Needs, plain_columns

# Only a name that says so is unpickled: one that ends in .onnx or .json must not run code.
_PICKLES = {".joblib", ".jbl", ".pkl", ".pickle", ".sav"}
# Columns do not depend on it.
_ANY_TOLERANCE = 1.0
_COMPRESSED = {".bz2", ".gz", ".lz4", ".lzma", ".xz", ".z"}
_FILES = {*_PICKLES, *_COMPRESSED, *".bin .json .model .onnx .pt .pt2 .pth .py .txt .ubj .vkhp".split()}
_HUB_PREFIX = "hf:"
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")


@dataclass(frozen=True)
class HubModel:
    name_or_folder: str

    def needs(self, revision: str | None) -> Needs:
        takes_images = Checkpoint(self.name_or_folder, revision).takes_images
        return Needs(text_counts=(1,) if takes_images else (1, 2), takes_images=takes_images)


def of_hub(text: str) -> HubModel | None:
    """A mistyped path is not sent to the hub: a name there has no file's ending, and is in no folder here."""
    if text.startswith(_HUB_PREFIX):
        return HubModel(text.removeprefix(_HUB_PREFIX))
    path = Path(text)
    is_name = _HUB_NAME.fullmatch(text) and path.suffix.lower() not in _FILES and not path.parent.exists()
    return HubModel(text) if is_name or path.is_dir() else None


def located(text: str) -> tuple[Path, str]:
    """A model's file, and its name there if that is Python."""
    path, _, name = text.rpartition(":")
    return (Path(path), name) if path.endswith(".py") else (Path(text), "")


def failure_in(path: Path, error: BaseException) -> str:
    """What the user's code raised, and where, in place of a traceback."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [own.lineno for own in frames if Path(own.filename).absolute() == path.absolute()]
    return f"{type(error).__name__}{f' at line {lines[-1]}' if lines else ''}: {error}"


def _from_source(path: Path, name: str) -> Any:
    spec = importlib.util.spec_from_file_location(f"_model_{path.stem}", path.absolute())
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if not hasattr(module, name):
        raise InputError(f"{path} has no {name!r}; give {path}:NAME, with the name of a function or a model")
    return getattr(module, name)


def _unpickled(path: Path) -> Any:
    # Its arrays lie outside the pickle, and it reads plain pickles too.
    if importlib.util.find_spec("joblib"):
        import joblib

        return joblib.load(path)
    with path.open("rb") as file:
        return pickle.load(file)


def _exported(path: Path) -> Any:
    import torch

    return torch.export.load(path)


def load(path: Path, name: str) -> Any:
    """What `vulkhe.compile` takes."""
    if kind := files.kind_of(path):
        raise FileError(
            f"{path} is vulkhe's {kind} file; give the model first, and then the program to write"
        )
    suffix = path.suffix.lower()
    is_pickle = (Path(path.stem).suffix.lower() if suffix in _COMPRESSED else suffix) in _PICKLES
    if suffix in (".pt", ".pth"):
        raise UnsupportedError(
            f"{path} is a checkpoint; save a .pt2 file with `torch.export.save`, or load the module in a "
            "Python file and give FILE.py:NAME"
        )
    if not is_pickle and suffix not in (".py", ".pt2"):
        with path.open("rb") as file:
            if file.read(1) == pickle.PROTO:
                raise FileError(f"{path} is a pickle, which runs code; if you trust it, end its name in .pkl")
        return path
    # The modules that it refers to are beside it, or where the command is run.
    sys.path += [own for own in (str(path.absolute().parent), str(Path.cwd())) if own not in sys.path]
    try:
        if suffix == ".py":
            return _from_source(path, name)
        return _unpickled(path) if is_pickle else _exported(path)
    except Error:
        raise
    except ImportError as error:
        raise UnsupportedError(f"{path} needs a package that is not here ({error}); install it") from error
    except (Exception, SystemExit) as error:
        raise FileError(
            f"{path} cannot be loaded ({failure_in(path, error)}); check that Python itself can load it here"
        ) from error


def needs_of(model: Any, is_label: bool) -> Needs:
    """Only a trace tells which columns hold text, and so whether "01" is a code or a number."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = _compile._model(model, 1, None, _ANY_TOLERANCE, is_label)
            if isinstance(found, TableModel):
                with tracing([]):
                    found.trace()
    except Error:
        # Either it takes samples to tell, or `compile` will say what is wrong.
        return Needs(is_for_samples=True)
    if isinstance(found, TableModel):
        columns = [
            Column(own.name, own.is_read, tuple(own.texts), own.only is None) for own in found.table.columns
        ]
        return Needs(("x",), columns, found.table.is_named, is_for_samples=True)
    shape = found.shapes[0] or ()
    columns = plain_columns(found.columns, shape[0] if len(shape) == 1 else 0)
    return Needs(tuple(found.names), columns, bool(found.columns), is_for_samples=True)
