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

from collections.abc import Hashable, Iterator
from functools import lru_cache
from math import prod
from typing import Any, ClassVar, NamedTuple, Self, cast, get_args, get_origin

import numpy as np

from streamdpc._compile import Array, Indices, inlined, lean_kernel
from streamdpc.engine import lowering

RUNNING, FITTED, SCRATCH = range(3)  # each kind of field has a buffer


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
        self.number = annotation if annotation in (int, float, bool) else None
        self.several = get_origin(annotation) is tuple
        self.dtype: Any = None
        self.parts: tuple[type[Struct], ...] = ()
        if self.number:
            self.dtype = np.dtype(np.float64)
        elif self.dimensions:
            self.dtype = np.dtype(get_args(get_args(annotation)[1])[0])
        else:
            self.parts = get_args(annotation) if self.several else (annotation,)

    def __get__(self, struct: Any, owner: Any = None) -> Any:
        if struct is None:
            return self
        if self.number:
            kind, start, _, _ = struct._places[struct._slot + self.slot]
            return self.number(struct._buffers[kind].item(start))
        try:
            return struct.__dict__[self.name]
        except KeyError:
            return struct.__dict__.setdefault(self.name, self._view(struct))

    def __set__(self, struct: Any, value: Any) -> None:
        if self.number:
            kind, start, _, _ = struct._places[struct._slot + self.slot]
            struct._buffers[kind][start] = value
        else:
            self.__get__(struct)[...] = value

    def _view(self, struct: Any) -> Any:
        if self.parts:
            parts = tuple(struct._part(part, slot) for part, slot in lowering.slots(self))
            return parts if self.several else parts[0]
        kind, start, stop, shape = struct._places[struct._slot + self.slot]
        return struct._buffers[kind][start:stop].view(self.dtype)[: prod(shape)].reshape(shape)


_Place = tuple[int, int, int, tuple[int, ...]]  # kind, start, stop, shape


@lru_cache(maxsize=256)
def _lay_out(cls: Any, sizes: Hashable) -> tuple[list[_Place], Indices, list[int]]:
    """Return each slot's place, the same as `lowering.link` wants it, and the buffers' lengths."""
    places: list[Any] = []
    ends = [0, 0, 0]

    def place(cls: type[Struct], outer_kind: int) -> None:
        first, start = len(places), ends[RUNNING]
        places.append(None)
        for field in cls._fields.values():
            kind = max(field.kind, outer_kind)
            for part in field.parts:
                place(part, kind)
            if field.dtype:
                shape = tuple(
                    getattr(sizes, d) if isinstance(d, str) else d for d in field.dimensions
                )
                words = -(-prod(shape) * field.dtype.itemsize // 8)
                places.append((kind, ends[kind], ends[kind] + words, shape))
                ends[kind] += words
        places[first] = RUNNING, start, ends[RUNNING], (ends[RUNNING] - start,)

    place(cls, RUNNING)
    offsets = [(kind, 8 * start, *shape, 1, 1)[:4] for kind, start, _, shape in places]
    return places, np.array(offsets, np.int64), ends


class Struct:
    _fields: ClassVar[dict[str, Field]] = {}
    _n_slots: ClassVar[int] = 1
    _numba_type_: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        cls._fields = dict(cls._fields)
        for name, annotation in vars(cls).get("__annotations__", {}).items():
            if get_origin(annotation) is not ClassVar:
                field = Field(name, annotation, vars(cls).get(name), cls._n_slots)
                cls._fields[name] = field
                cls._n_slots += sum(part._n_slots for part in field.parts) or 1
                setattr(cls, name, field)
        cls._numba_type_ = lowering.StructType(cls)

    def __init__(self, sizes: Any, shared: tuple[Array, ...] = ()) -> None:
        places, offsets, lengths = _lay_out(cast(Hashable, type(self)), sizes)
        buffers = np.zeros(lengths[RUNNING]), *(shared or map(np.zeros, lengths[FITTED:]))
        self.sizes, self._slot, self._places, self._buffers = sizes, 0, places, buffers
        self._table = np.empty((len(places), 3), np.int64)  # the places again, for kernels
        self._address = lowering.link(offsets, self._table, *buffers)

    def _part(self, cls: type["Struct"], slot: int) -> "Struct":
        part = object.__new__(cls)
        part.sizes, part._slot, part._places = self.sizes, self._slot + slot, self._places
        part._buffers, part._table = self._buffers, self._table
        part._address = self._address + slot * self._table.strides[0]
        return part

    def twin(self) -> Self:
        """Return a struct with running fields of its own, which shares all the others."""
        return type(self)(self.sizes, self._buffers[FITTED:])

    def running_fields(self) -> Array:
        _, start, stop, _ = self._places[self._slot]
        return self._buffers[RUNNING][start:stop]

    def is_finite(self) -> bool:
        """Say whether all that an outermost struct keeps is finite."""
        return all(map(_is_finite, self._buffers[:SCRATCH]))

    def named(self, prefix: str = "") -> Iterator[tuple[str, "Struct", Field]]:
        """Yield the dotted name, the owner and the field of all that outlasts a row."""
        for name, field in self._fields.items():
            if field.several:
                for part in getattr(self, name):
                    yield from part.named(f"{prefix}{name}.{type(part).__name__.lower()}.")
            elif field.parts:
                yield from getattr(self, name).named(f"{prefix}{name}.")
            elif field.kind != SCRATCH:
                yield prefix + name, self, field

    def resized(self, sizes: Any, **sources: Indices) -> Self:
        """Return a copy with other sizes.

        ``sources`` gives, for a dimension, the old position of each item, or -1 for a new one.
        An array that changes shape along any other dimension starts from zero.
        """
        new = type(self)(sizes)
        if sizes == self.sizes and not sources:
            for kind in (RUNNING, FITTED):
                new._buffers[kind][:] = self._buffers[kind]
            return new
        for (_, owner, field), (_, target, _) in zip(self.named(), new.named(), strict=True):
            value = getattr(owner, field.name)
            for axis, dimension in enumerate(field.dimensions):
                if dimension in sources:
                    blank = np.zeros((*value.shape[:axis], 1, *value.shape[axis + 1 :]))
                    value = np.concatenate([value, blank], axis).take(sources[dimension], axis)
            if np.shape(value) == np.shape(getattr(target, field.name)):
                setattr(target, field.name, value)
        return new


@inlined
def copy_running(source: Any, target: Any) -> None:
    old, new = lowering.running_fields(source), lowering.running_fields(target)
    for i in range(new.shape[0]):
        new[i] = old[i]


@lean_kernel
def _is_finite(values: Array) -> bool:
    total = 0.0
    for i in range(values.shape[0]):
        total += values[i]
    return abs(total) < np.inf


@inlined
def runs_finite(struct: Any) -> bool:
    """Say whether all of a struct's running fields are finite."""
    return _is_finite(lowering.running_fields(struct))
