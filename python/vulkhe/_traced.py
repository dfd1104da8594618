"""The array that a model's function is called with. It records what NumPy is asked to do with it.

Like a NumPy array, it is a view of memory that others may share. The view is a real NumPy array of places in
that memory, so NumPy itself decides what is a view, what is a copy and what is read-only.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from . import _tracing
from ._casts import converted
from ._data import floats
from ._errors import InputError
from ._operators import Operators
from ._origin import ambiguous, as_refusals, place, unsupported
from ._values import Value, applied, clear, gathered, through

Places: TypeAlias = "np.ndarray[Any, Any]"
# The modules that implement them fill these in. `np.ufunc` stands for every ufunc.
FUNCTIONS: dict[Any, Callable[..., Any]] = {}
ALTERNATIVES: dict[str, str] = {}
OTHERWISE = (
    "write it with arithmetic, `np.where` and the functions that `vulkhe.nn` has, or wrap a smooth one "
    "in `vulkhe.smooth`"
)
_METHODS = """all any cumsum diagonal dot max mean min prod ravel repeat round squeeze std sum swapaxes take
    trace var argmax argmin argsort""".split()


class Labels(NamedTuple):
    """The names of a row's values."""

    names: tuple[str, ...] = ()
    # The model has used them, so it treats the row as pandas does and not as a bare array.
    are_meant: bool = False


@dataclass
class _Memory:
    value: Value
    dtype: np.dtype[Any]


class Traced(Operators):
    """One record's values, or something computed from them.

    Its own attributes are private, since a public one would hide a column of that name.
    """

    _memory: _Memory
    # An array of places in the memory, or a NumPy scalar.
    _places: Any
    _labels: Labels
    # Its values, and those of the memory when they were read.
    _read: tuple[Value, Value] | None

    def __init__(self, memory: _Memory, places: Any, labels: Labels | None = None) -> None:
        vars(self).update(_memory=memory, _places=places, _labels=labels or Labels(), _read=None)
        vars(self).update(_is_scalar=isinstance(places, np.generic))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._places.shape

    @property
    def ndim(self) -> int:
        return self._places.ndim

    @property
    def size(self) -> int:
        return self._places.size

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._memory.dtype

    @property
    def T(self) -> Traced:
        return self.transpose()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        return FUNCTIONS[np.ufunc](ufunc, method, operands, options)

    def __array_function__(self, function: Callable[..., Any], _: Any, arguments: Any, options: Any) -> Any:
        name = function.__name__
        if function not in FUNCTIONS:
            unsupported(f"`np.{name}`", ALTERNATIVES.get(name, OTHERWISE))
        with as_refusals(f"`np.{name}`"):
            return FUNCTIONS[function](*arguments, **options)

    @classmethod
    def __torch_function__(cls, function: Callable[..., Any], *_: Any, **__: Any) -> Any:
        unsupported(
            f"PyTorch's `{function.__name__}` in a plain function",
            "give `compile` a `torch.nn.Module` that does all of it",
        )

    def __getitem__(self, key: Any) -> Traced:
        return FUNCTIONS[operator.getitem](self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        FUNCTIONS[operator.setitem](self, key, value)

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS:
            return lambda *arguments, **options: self._call(name, arguments, options)
        if name in vars(self).get("_labels", Labels()).names:
            return self[name]
        if name in ("values", "to_numpy") and self._labels.names:
            return labelled(self, None) if name == "values" else lambda: labelled(self, None)
        if name == "values":
            # The numbers of one that depends on no input.
            return lambda: value_of(self).numbers()
        if not name.startswith("_") and hasattr(np.ndarray, name):
            unsupported(f"`.{name}`", ALTERNATIVES.get(name, OTHERWISE))
        raise AttributeError(f"an encrypted array has no attribute `{name}`, at {place()}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "shape":
            vars(self).update(vars(self.reshape(value)))
        elif name in self._labels.names:
            self[name] = value
        else:
            unsupported(f"setting `.{name}`", "assign to a slice, or make a new array")

    def _call(self, name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        if name in ("std", "var") and self._labels.names and "ddof" not in options:
            ambiguous(
                f"`.{name}()` of a table's row", "with `ddof=0`", "write that, or `ddof=1` as in pandas"
            )
        if name == "dot" and self._labels.names and len(arguments) == 1 and np.ndim(arguments[0]) in (1, 2):
            # A row's method lines up names, as `@` does and `np.dot` does not.
            return self @ arguments[0]
        return self.__array_function__(getattr(np, name), (), (self, *arguments), options)

    def reshape(self, *shape: Any, **options: Any) -> Traced:
        return viewed(lambda places: places.reshape(*shape, **options), self)

    def transpose(self, *axes: Any) -> Traced:
        return viewed(lambda places: places.transpose(*axes), self)

    def flatten(self, order: Any = "C") -> Traced:
        return viewed(lambda places: places.flatten(order), self)

    def clip(self, min: Any = None, max: Any = None, out: Any = None, **options: Any) -> Traced:
        return self._call("clip", (min, max, out), options)

    def fill(self, value: Any) -> None:
        self[...] = value

    def copy(self, order: Any = "C") -> Traced:
        return self.astype(self.dtype, order)

    def astype(
        self, dtype: Any, order: Any = "K", casting: Any = "unsafe", subok: bool = True, copy: bool = True
    ) -> Traced:
        before = stand_in(self)
        with as_refusals("`astype`"):
            after = before.astype(dtype, order, casting, subok, copy)
        return self if after is before else labelled(fresh(value_of(self), after), self._labels)

    def __deepcopy__(self, _: Any = None) -> Traced:
        return self.copy("K")

    __copy__ = __deepcopy__

    def __len__(self) -> int:
        if not self.shape:
            raise InputError(
                f"a number has no length, at {place()}; the function gets one record, with no axis of records"
            )
        return self.shape[0]

    def __iter__(self) -> Iterator[Traced]:
        bare = labelled(self, None)
        return (bare[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"<encrypted array of shape {self.shape}>"


def has_traced(value: Any) -> bool:
    return isinstance(value, Traced) or isinstance(value, list | tuple) and any(map(has_traced, value))


def is_scalar(array: Traced) -> bool:
    return array._is_scalar


def is_clear(array: Traced) -> bool:
    return array._memory.value.is_clear


def labels_of(array: Any) -> Labels:
    return array._labels if isinstance(array, Traced) else Labels()


def labelled(array: Traced, labels: Labels | None) -> Traced:
    """A view of it with other labels."""
    if array._labels == (labels or Labels()):
        return array
    view = Traced(array._memory, array._places, labels)
    vars(view)["_read"] = array._read
    return view


def stand_in(array: Traced) -> Any:
    """A plain array with its dtype, shape and order, on which NumPy shows those of a result."""
    if is_scalar(array):
        return array.dtype.type(1)
    return np.ones_like(array._places, array.dtype)


def _numbered(like: Any, first: int = 0) -> Places:
    """Places that count in row-major order, and lie in memory as `like` does."""
    places = np.empty_like(like, np.intp, subok=False)
    places[...] = np.arange(first, first + places.size).reshape(places.shape)
    return places


def fresh(value: Value, like: Any = None, dtype: Any = None) -> Traced:
    """An array with memory of its own. `like` gives its dtype and order, and whether it is a scalar."""
    if like is None:
        like = np.empty(value.shape)[()]
    dtype, places = np.dtype(like.dtype if dtype is None else dtype), _numbered(like)
    if value.shape != like.shape:
        value = gathered(value, np.broadcast_to(np.arange(value.size).reshape(value.shape), like.shape))
    value = converted(value, dtype)
    array = Traced(_Memory(value, dtype), places[()] if isinstance(like, np.generic) else places)
    vars(array)["_read"] = value, value
    return array


def traced(value: Any) -> Traced:
    if isinstance(value, Traced):
        return value
    if has_traced(value):
        return moved(lambda *parts: np.stack(parts), *value)
    numbers = floats(f"an operand at {place()}", value)
    like = numbers if hasattr(value, "toarray") else np.asarray(value)
    like = like if like.dtype.kind in "biuf" else numbers
    _tracing.current().check_unspent(like)
    return fresh(clear(numbers), like)


def value_of(operand: Any) -> Value:
    """The values that it has now."""
    array = traced(operand)
    whole, read = array._memory.value, array._read
    if read is None or read[1] is not whole:
        read = vars(array)["_read"] = gathered(whole, np.asarray(array._places)), whole
    return read[0]


def apply(name: str, *operands: Any, axes: Sequence[int] = ()) -> Traced:
    """A native operation, on reals."""
    return fresh(applied(name, *map(value_of, operands), axes=axes))


def mapped(operand: Any, name: str, function: Callable[[float], Any]) -> Traced:
    return fresh(through(value_of(operand), name, function))


def viewed(move: Callable[[Any], Any], array: Traced) -> Any:
    """What `move` makes of an array by picking from it. Where NumPy gives a view, so does this."""
    with as_refusals("indexing or reshaping", array.shape):
        found = move(array._places)

    def picked(places: Any) -> Traced:
        # The native module has no empty arrays, but a view of nothing need never be read.
        if not places.size or isinstance(places, np.ndarray) and np.may_share_memory(places, array._places):
            return Traced(array._memory, places)
        return fresh(gathered(array._memory.value, np.asarray(places)), places, array.dtype)

    return type(found)(map(picked, found)) if isinstance(found, list | tuple) else picked(found)


def moved(move: Callable[..., Any], *operands: Any) -> Any:
    """New arrays of what `move` makes of the operands, if it only moves and copies values.

    NumPy does it to their places.
    """
    shells = [own if isinstance(own, np.ndarray) and not own.size else traced(own) for own in operands]
    firsts = np.cumsum([0] + [shell.size for shell in shells])
    with as_refusals("indexing or reshaping"):
        found = move(
            *(
                _numbered(getattr(shell, "_places", shell), first)
                for shell, first in zip(shells, firsts, strict=False)
            )
        )
    values = [value_of(shell) for shell in shells if shell.size]
    source = values[0] if len(values) == 1 else applied("join", *values)
    dtype = np.result_type(*{shell.dtype for shell in shells})

    def picked(places: Any) -> Traced:
        return fresh(gathered(source, np.asarray(places)), places, dtype)

    return list(map(picked, found)) if isinstance(found, list | tuple) else picked(found)


def overwrite(target: Traced, key: Any, source: Any) -> None:
    """`target[key] = source` for a clear key, which every view of the same memory then sees."""
    if is_scalar(target) or not target._places.flags.writeable:
        raise InputError(
            f"{'a number' if is_scalar(target) else 'a read-only view'} is written to at {place()}, "
            "which NumPy does not allow; write to a copy in an array"
        )
    memory, marks = target._memory, np.full(target.shape, -1)
    source = source if isinstance(source, np.ndarray) and not source.size else traced(source)
    with as_refusals("assigning", target.shape, source.shape):
        marks[key] = np.arange(source.size).reshape(source.shape)
    if not (is_written := marks >= 0).any():
        return
    old, new = memory.value, converted(value_of(source), memory.dtype)
    places = np.arange(old.size)
    places[target._places[is_written]] = old.size + marks[is_written]
    places = places.reshape(old.shape)
    is_all_new = places.min() >= old.size
    memory.value = (
        gathered(new, places - old.size) if is_all_new else gathered(applied("join", old, new), places)
    )
