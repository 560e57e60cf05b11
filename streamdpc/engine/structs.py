"""State with names and types, which Python and compiled kernels read alike.

A struct declares its fields as a dataclass would::

    class Shift(Struct):
        rows: int                            # a number that runs: int, float or bool
        level: Array = running("channels")   # changes from row to row
        spread: Array = fitted("channels")   # changes only at a refit
        pull: Array = scratch("channels")    # means nothing after its row, and is not saved
        filter: Filter                       # another struct, or a tuple of them

``Shift(sizes)`` starts with every field zero. Each dimension is a number or an attribute of
``sizes``. Assigning to an array field copies into it. However many fields a struct has, a kernel
is handed one pointer. Handing over an array costs about as much as judging a narrow row.
"""

from collections.abc import Hashable, Mapping
from functools import lru_cache
from inspect import get_annotations
from math import prod
from typing import Any, ClassVar, NamedTuple, Self, cast, get_args, get_origin

import numpy as np

from streamdpc._compile import Array, Indices, Singles, lean_kernel
from streamdpc.engine import lowering

RUNNING, FITTED, SCRATCH = range(3)  # each kind of field has a buffer
_NUMBERS = (int, float, bool)
# How NumPy spells these annotations inside depends on its version, so they are not taken apart.
_DTYPES: dict[Any, type] = {Array: np.float64, Singles: np.float32, Indices: np.int64}


class _Declared(NamedTuple):
    kind: int
    dimensions: tuple[str | int, ...]


def running(*dimensions: str | int) -> Any:
    return _Declared(RUNNING, dimensions)


def fitted(*dimensions: str | int) -> Any:
    return _Declared(FITTED, dimensions)


def scratch(*dimensions: str | int) -> Any:
    return _Declared(SCRATCH, dimensions)


class Field:
    """One field of a struct. Its ``slot`` is its row in the struct's table."""

    def __init__(self, name: str, annotation: Any, declared: _Declared | None, slot: int) -> None:
        self.name, self.slot = name, slot
        self.kind, self.dimensions = declared or _Declared(RUNNING, ())
        self.number: Any = annotation if annotation in _NUMBERS else None
        self.several = get_origin(annotation) is tuple
        self.dtype: Any = None
        self.parts: tuple[type[Struct], ...] = ()
        if self.number:
            self.dtype = np.dtype(np.float64)
        elif self.dimensions:
            self.dtype = np.dtype(_DTYPES[annotation])
        else:
            self.parts = get_args(annotation) if self.several else (annotation,)

    def __get__(self, struct: Any, owner: Any = None) -> Any:
        """Make the view or the part. From then on it is an ordinary attribute, and as quick."""
        if struct is None:
            return self
        if self.parts:
            parts = tuple(struct._part(part, slot) for part, slot in lowering.slots(self))
            value = parts if self.several else parts[0]
        else:
            value = struct._array(struct._slot + self.slot, self.dtype)
        return vars(struct).setdefault(self.name, value)


class _Number(Field):
    def __get__(self, struct: Any, owner: Any = None) -> Any:
        if struct is None:
            return self
        kind, start, _, _ = struct._places[struct._slot + self.slot]
        return self.number(struct._buffers[kind].item(start))


_Place = tuple[int, int, int, tuple[int, ...]]  # kind, start, stop, shape


class _Layout(NamedTuple):
    places: list[_Place]  # by slot
    fields: dict[str, tuple[int, Field]]  # the slots of all that outlasts a row, by dotted name
    offsets: Indices  # the places as `lowering.table_of` wants them
    lengths: list[int]  # of the buffers


@lru_cache(maxsize=256)
def _lay_out(cls: Any, sizes: Hashable) -> _Layout:
    places: list[Any] = []
    fields, ends = {}, [0, 0, 0]

    def place(cls: type[Struct], outer_kind: int, prefix: str) -> None:
        first, start = len(places), ends[RUNNING]
        places.append(None)
        for field in cls._fields.values():
            kind = max(field.kind, outer_kind)
            for part in field.parts:
                name = f"{field.name}.{part.__name__.lower()}" if field.several else field.name
                place(part, kind, f"{prefix}{name}.")
            if field.dtype:
                shape = tuple(
                    getattr(sizes, d) if isinstance(d, str) else d for d in field.dimensions
                )
                words = -(-prod(shape) * field.dtype.itemsize // 8)
                if kind != SCRATCH:
                    fields[prefix + field.name] = len(places), field
                places.append((kind, ends[kind], ends[kind] + words, shape))
                ends[kind] += words
        places[first] = RUNNING, start, ends[RUNNING], (ends[RUNNING] - start,)

    place(cls, RUNNING, "")
    offsets = [(kind, 8 * start, *shape, 1, 1)[:4] for kind, start, _, shape in places]
    return _Layout(places, fields, np.array(offsets, np.int64), ends)


class Struct:
    _fields: ClassVar[dict[str, Field]] = {}
    _n_slots: ClassVar[int] = 1
    _numba_type_: ClassVar[Any]

    sizes: Any
    _slot: int
    _places: list[_Place]
    _buffers: tuple[Array, ...]
    _table: Indices  # the places again, for kernels
    address: int  # of its first slot there

    def __init_subclass__(cls) -> None:
        cls._fields = dict(cls._fields)
        for name, annotation in get_annotations(cls).items():
            if get_origin(annotation) is not ClassVar:
                kind = _Number if annotation in _NUMBERS else Field
                field = kind(name, annotation, vars(cls).get(name), cls._n_slots)
                cls._fields[name] = field
                cls._n_slots += sum(part._n_slots for part in field.parts) or 1
                setattr(cls, name, field)
        cls._numba_type_ = lowering.StructType(cls)

    def __init__(self, sizes: Any, shared: tuple[Array, ...] = ()) -> None:
        places, _, offsets, lengths = _lay_out(cast(Hashable, type(self)), sizes)
        buffers = np.zeros(lengths[RUNNING]), *(shared or map(np.zeros, lengths[FITTED:]))
        table = lowering.table_of(offsets, buffers)
        address = table.ctypes.data
        vars(self).update(
            sizes=sizes, _slot=0, _places=places, _buffers=buffers, _table=table, address=address
        )

    def __int__(self) -> int:
        return self.address

    def __setattr__(self, name: str, value: Any) -> None:
        field = self._fields[name]
        if field.number:
            kind, start, _, _ = self._places[self._slot + field.slot]
            self._buffers[kind][start] = value
        else:
            getattr(self, name)[...] = value

    def _array(self, slot: int, dtype: Any) -> np.ndarray:
        kind, start, _, shape = self._places[slot]
        return np.ndarray(shape, dtype, self._buffers[kind], 8 * start)

    def _part(self, cls: type["Struct"], slot: int) -> "Struct":
        part = object.__new__(cls)
        vars(part).update(
            sizes=self.sizes,
            _slot=self._slot + slot,
            _places=self._places,
            _buffers=self._buffers,
            _table=self._table,
            address=self.address + slot * self._table.strides[0],
        )
        return part

    def twin(self) -> Self:
        """Return a struct with running fields of its own, which shares all the others."""
        return type(self)(self.sizes, self._buffers[FITTED:])

    def running_fields(self) -> Array:
        _, start, stop, _ = self._places[self._slot]
        return self._buffers[RUNNING][start:stop]

    def backup(self) -> list[Array]:
        """Return all that an outermost struct keeps, for `revert`."""
        return [buffer.copy() for buffer in self._buffers[:SCRATCH]]

    def revert(self, backup: list[Array]) -> None:
        for buffer, kept in zip(self._buffers, backup, strict=False):
            buffer[:] = kept

    def is_finite(self) -> bool:
        """Say whether all that an outermost struct keeps is finite."""
        return all(map(_is_finite, self._buffers[:SCRATCH]))

    def kept(self) -> dict[str, np.ndarray]:
        """Return a view of each field of an outermost struct that outlasts a row, by name."""
        fields = _lay_out(cast(Hashable, type(self)), self.sizes).fields
        return {name: self._array(slot, field.dtype) for name, (slot, field) in fields.items()}

    def restore(self, values: Mapping[str, Any]) -> None:
        """Set those of the `kept` fields that ``values`` has."""
        for name, place in self.kept().items():
            place[...] = values.get(name, place)

    def resized(self, sizes: Any, **sources: Indices) -> Self:
        """Return a copy with other sizes.

        ``sources`` gives, for a dimension, the old position of each item, or -1 for a new one.
        An array that changes shape along any other dimension starts from zero.
        """
        new = type(self)(sizes)
        for slot, field in _lay_out(cast(Hashable, type(self)), sizes).fields.values():
            value, place = self._array(slot, field.dtype), new._array(slot, field.dtype)
            for axis, dimension in enumerate(field.dimensions):
                if dimension in sources:
                    value = moved(value, sources[dimension], 0.0, axis)
            if value.shape == place.shape:
                place[...] = value
        return new


def moved(array: np.ndarray, sources: Indices, blank: float, axis: int = -1) -> np.ndarray:
    """Return a copy whose items along an axis come from ``sources``. At -1 they are ``blank``."""
    shape = list(array.shape)
    shape[axis] = 1
    return np.concatenate([array, np.full(shape, blank, array.dtype)], axis).take(sources, axis)


@lean_kernel
def copy_running(source: Any, target: Any) -> None:
    old, new = lowering.running_fields(source), lowering.running_fields(target)
    for i in range(new.shape[0]):
        new[i] = old[i]


@lean_kernel
def _is_finite(values: Array) -> bool:
    count = 0
    for i in range(values.shape[0]):
        count += abs(values[i]) < np.inf
    return count == values.shape[0]


@lean_kernel
def runs_finite(struct: Any) -> bool:
    """Say whether all of a struct's running fields are finite."""
    return _is_finite(lowering.running_fields(struct))
