"""The memory that kernels work on: arrays, and structs of scalars, arrays and other structs."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, NamedTuple, dataclass_transform, get_args, get_origin

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

_ALIGNMENT = 64
_GUARD = 512
_TOUCHED = 2**23  # smaller buffers get their pages now, so that no step has to wait for one


class View(NamedTuple):
    """The type of a contiguous array: `item` is float, int or a `Struct` class."""

    item: type
    ndim: int


Array = NDArray[Any]
Vector = Annotated[Array, View(float, 1)]
Matrix = Annotated[Array, View(float, 2)]
Stack = Annotated[Array, View(float, 3)]
Integers = Annotated[Array, View(int, 1)]
Kind = type | View | None


def kind_of(annotation: Any) -> Kind:
    """Return what an annotation means to a kernel: None, a scalar type, a view or a struct."""
    if get_origin(annotation) is Annotated:
        return get_args(annotation)[1]
    if get_origin(annotation) is tuple:
        return View(get_args(annotation)[0], 1)
    return get_args(annotation)[0] if get_args(annotation) else annotation  # X | None is X


def buffer(*shape: int, dtype: DTypeLike = np.float64) -> Array:
    """Return aligned zeros with a guard band.

    Vector loops take a scalar path, which rounds differently, for arrays that lie close together.
    The band keeps results the same from one process to the next.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _GUARD + _ALIGNMENT, np.uint8)
    if size < _TOUCHED:
        raw.fill(0)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def integers(size: int) -> Array:
    """Return a `buffer` of whole numbers."""
    return buffer(size, dtype=np.int64)


def filled(values: ArrayLike, dtype: DTypeLike = np.float64) -> Array:
    """Return a `buffer` that holds a copy of the values."""
    result = buffer(*np.shape(values), dtype=dtype)
    result[...] = values
    return result


def check_array(name: str, value: Any, view: View) -> None:
    """Refuse an array that compiled code would misread."""
    dtype = np.float64 if view.item is float else np.int64
    is_array = isinstance(value, np.ndarray) and value.flags.c_contiguous
    if not (is_array and value.dtype == dtype and value.ndim == view.ndim):
        raise TypeError(f"{name} must be a contiguous {view.ndim}-D array of {dtype.__name__}")


class Field(NamedTuple):
    """A struct's field, and the first of the 8-byte words that hold it."""

    kind: Kind
    word: int


def _scalar(kind: type, word: int) -> property:
    def read(struct: Any) -> Any:
        return struct.reals[word] if kind is float else kind(struct.words[word])

    def write(struct: Any, value: Any) -> None:
        (struct.reals if kind is float else struct.words)[word] = kind(value)

    return property(read, write)


@dataclass_transform(kw_only_default=True)
class Struct:
    """Named state that Python and kernels both read and write as attributes.

    A kernel gets one pointer, to a block of words: a scalar takes one, a struct its address, and
    an array its address and shape. Kernels change scalars and the contents of arrays; only Python
    attaches arrays and structs.
    """

    fields: ClassVar[dict[str, Field]]
    defaults: ClassVar[dict[str, Any]]
    word_count: ClassVar[int]

    def __init_subclass__(cls) -> None:
        cls.fields, cls.defaults, cls.word_count = {}, {}, 0
        for name, annotation in cls.__annotations__.items():
            kind = kind_of(annotation)
            cls.fields[name] = Field(kind, cls.word_count)
            if name in vars(cls):
                cls.defaults[name] = vars(cls)[name]
            if kind in (int, float, bool):
                setattr(cls, name, _scalar(kind, cls.word_count))
            cls.word_count += 1 + (kind.ndim if isinstance(kind, View) else 0)

    def __init__(self, **values: Any) -> None:
        block = np.zeros(self.word_count, np.int64)
        self.words: Any = block.data
        self.reals: Any = block.view(np.float64).data
        self.address, self._tables = block.ctypes.data, dict[str, Array]()
        values = self.defaults | values
        if values.keys() != self.fields.keys():
            raise TypeError(f"{type(self).__name__} differs in {set(values) ^ set(self.fields)}")
        for name, value in values.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        kind, word = self.fields.get(name, (None, 0))
        if isinstance(kind, View):
            array = value
            if issubclass(kind.item, Struct):
                array = self._tables[name] = filled([part.address for part in value], np.int64)
            check_array(name, array, kind)
            for offset, number in enumerate((array.ctypes.data, *array.shape)):
                self.words[word + offset] = number
        elif kind is not None and issubclass(kind, Struct):
            self.words[word] = 0 if value is None else value.address
        object.__setattr__(self, name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), {name: getattr(self, name) for name in self.fields})

    def parts(self) -> Iterator["Struct"]:
        """Yield this struct and all that it holds."""
        yield self
        for name in self.fields:
            value = getattr(self, name)
            for part in value if isinstance(value, tuple) else (value,):
                if isinstance(part, Struct):
                    yield from part.parts()

    def size_in_bytes(self) -> int:
        """Return the memory of this struct and all that it holds, as generated C needs it."""
        parts = {id(part): part for part in self.parts()}.values()
        held = [getattr(part, name) for part in parts for name in part.fields]
        arrays = {a.ctypes.data: max(a.size, 1) for a in held if isinstance(a, np.ndarray)}
        lists = sum(len(value) for value in held if isinstance(value, tuple))
        return 8 * (sum(part.word_count for part in parts) + sum(arrays.values()) + lists)

    def overwrite(self, other: "Struct") -> None:
        """Take the values of a struct with the same shapes, keeping this one's memory."""
        for name in self.fields:
            mine, theirs = getattr(self, name), getattr(other, name)
            if isinstance(mine, np.ndarray):
                mine[...] = theirs
            elif isinstance(mine, Struct):
                mine.overwrite(theirs)
            elif isinstance(mine, tuple):
                for part, source in zip(mine, theirs, strict=True):
                    part.overwrite(source)
            else:
                setattr(self, name, theirs)


def _rebuild(kind: type[Struct], values: dict[str, Any]) -> Struct:
    arrays = {k: filled(v, v.dtype) for k, v in values.items() if isinstance(v, np.ndarray)}
    return kind(**values | arrays)


def buffers(shape: tuple[int, ...], *names: str) -> dict[str, Any]:
    """Return a `buffer` of one shape for each of some fields."""
    return {name: buffer(*shape) for name in names}
