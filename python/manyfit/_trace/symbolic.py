"""The objects that stand for values in a traced call. `dispatch` gives them their arithmetic."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from . import ufuncs
from .field import BOOL, COMPLEX, FLOAT, INT, Field, Indices, Move, Shape, assign, join, rearrange
from .graph import Graph
from .inplace import is_item_assignment

# The most elements that a sum, a loop or `np.asarray` may take one at a time.
MAX_EXPANDED = 4096

_NEEDS_NUMBER = (
    "it needs a parameter as a plain number, for compiled code or an element of an array; "
    "NumPy's own functions"
)
_PLAIN_ARRAYS = (np.ndarray, np.memmap)


class Symbolic:
    """What all kinds of value share: a field, and the refusal to become a plain number."""

    __slots__ = ("_field", "graph")
    __array_priority__ = __pandas_priority__ = 1_000_000

    def __init__(self, graph: Graph, field: Field) -> None:
        self.graph = graph
        self._field = field

    def field(self) -> Field:
        return self._field

    def content(self) -> Field | NDArray[Any]:
        """The field, or the real numbers of an array that holds nothing else."""
        return self._field

    def known(self) -> Any:
        """The real value, or None if it depends on a parameter.

        A value that the function kept after its trace reads as NaN, so that a comparison with a
        remembered parameter only finds a difference.
        """
        return np.full(self._field.shape, np.nan)[()] if self.graph.finished else None

    def overwrite(self, value: Any) -> None:
        self.graph.refuse("it uses a number as the out= of a NumPy function")

    @property
    def shape(self) -> Shape:
        return self._field.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._field.dtype

    def __bool__(self) -> bool:
        if (value := self.known()) is not None:
            return bool(value)
        field = self.field()
        if field.size != 1:
            self.graph.refuse("it branches on a whole array that depends on a parameter")
        if field.shape:
            field = pick(self.graph, field, (0,) * len(field.shape))
        if self.graph.ops[int(field.nodes)] == "const":
            return bool(self.graph.numbers[int(field.nodes)])
        return self.graph.decide(ufuncs.truth(self.graph, int(field.nodes)))

    def __float__(self) -> float:
        self.graph.spilled = True
        return float(self._number(_NEEDS_NUMBER))

    def __complex__(self) -> complex:
        self.graph.spilled = True
        return complex(self._number(_NEEDS_NUMBER))

    def __int__(self) -> int:
        return int(self._number("it turns a parameter into an integer; only smooth steps"))

    def __format__(self, spec: str) -> str:
        if (value := self.known()) is not None:
            return format(value, spec)
        self.graph.formatted = True  # which is harmless only in the message of an exception
        return repr(self)

    def __hash__(self) -> int:
        return hash(self._number("it uses a parameter as a key, as a cache does; only arithmetic"))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._number("it pickles a parameter; only arithmetic").__reduce_ex__(protocol)

    def __round__(self, digits: int | None = None) -> Any:
        return round(self._number("it rounds a parameter; only smooth steps"), digits)

    def __index__(self) -> int:
        self.graph.spilled = True
        raise TypeError("a value that depends on a parameter cannot be an index or a count")

    def __repr__(self) -> str:
        return f"<traced value of shape {self._field.shape}>"

    def _number(self, reason: str) -> Any:
        value = self.known()
        return self.graph.refuse(reason + " can be compiled") if value is None else value


class Scalar(Symbolic):
    """An immutable number, which passes for the `np.float64` of a real call."""

    __slots__ = ()

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._field.dtype.type


class Mutable(Symbolic):
    """A value with memory, for which `a += b` changes `a` under all its names."""

    __slots__ = ("__weakref__", "lent")

    def __init__(self, graph: Graph, field: Field) -> None:
        super().__init__(graph, field)
        # Whether something beyond our sight shares the memory, or a weak reference to what does.
        self.lent: bool | Callable[[], object] = False

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return np.ndarray

    def lend(self) -> None:
        self.lent = True

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if not copy:
            self.lend()
        if (value := self.known()) is not None:
            return np.array(value, dtype) if copy else np.asarray(value, dtype)
        self.graph.spilled = True
        as_objects = dtype in (None, object) and not is_item_assignment(sys._getframe(1))
        if not as_objects or self.dtype not in (FLOAT, COMPLEX):
            self.graph.refuse("it needs values that depend on a parameter as a plain array")
        field = lift(self.graph, self, by_position=True)
        check_expansion(self.graph, field.size)
        elements = np.empty(field.shape, object)
        for index in np.ndindex(field.shape):
            elements[index] = wrap(self.graph, pick(self.graph, field, index))
        elements.flags.writeable = bool(copy)
        return elements

    def _check_writable(self) -> None:
        if self.lent is True or (callable(self.lent) and self.lent() is not None):
            self.graph.refuse("it writes to an array that may share its memory with another")

    def _stored(self, value: Field, shape: Shape) -> Field:
        """`value` as it is once written to `shape` elements of this array."""
        if not np.can_cast(value.dtype, self.dtype):
            self.graph.refuse(f"it stores {value.dtype} values in an array of {self.dtype}")
        if value.shape != shape and np.broadcast_shapes(value.shape, shape) != shape:
            self.graph.refuse(f"it stores values of shape {value.shape} in shape {shape}")
        return Field(shape, value.nodes, self.dtype)


class Array(Mutable):
    """An array with NumPy's views. It holds real numbers until it is given a symbolic one."""

    __slots__ = ("_base", "_base_content", "_content", "_is_view", "_move")

    _content: Field | NDArray[Any]
    # Set on a view: its base's content when it was last read, and how it follows from that.
    _base_content: Field | NDArray[Any]
    _move: Move
    _is_view: bool | None

    def __init__(self, graph: Graph, content: Field | NDArray[Any]) -> None:
        self.graph, self.lent = graph, False
        self._base: Array | None = None
        if type(content) is Field:
            self._field = self._content = content
        else:
            self._hold(content)

    def moved(self, move: Move, is_view: bool | None) -> Array:
        """`move(self)`. `is_view` is None where NumPy chooses between a view and a copy."""
        content = self.content()
        result = Array(self.graph, self._apply(move, content))
        if is_view is not False:
            result._base, result._base_content = self, content
            result._move, result._is_view = move, is_view
        return result

    @property
    def is_view(self) -> bool:
        return self._base is not None

    def field(self) -> Field:
        content = self.content()
        return content if isinstance(content, Field) else lift(self.graph, content)

    def known(self) -> Any:
        content = self.content()
        if isinstance(content, Field):
            return super().known() if self.graph.finished else None
        return content

    def lend(self) -> None:
        self.lent = True
        if self._base is not None:
            self._base.lend()

    def overwrite(self, value: Any) -> None:
        if self._base is not None:
            self[...] = value
            return
        self._check_writable()
        real = real_value(value) if self.dtype == FLOAT else None
        if real is None:
            self._hold(self._stored(lift(self.graph, value, by_position=True), self.shape))
        else:
            self._hold(np.broadcast_to(real, self.shape).astype(FLOAT, casting="same_kind"))

    def __iter__(self) -> Iterator[Any]:
        if self.known() is None:
            check_expansion(self.graph, len(self))
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        key = Positions.as_mask(key)
        if _is_symbolic_mask(key):
            return Selected(self.graph, self.field(), self._mask(key))
        items = key if type(key) is tuple else (key,)
        if len(items) == self.ndim and all(map(_is_integer, items)):
            content = self.content()
            if isinstance(content, Field):
                return Scalar(self.graph, pick(self.graph, content, key))
            return content[key]
        key = self._real_key(key)
        basic = all(k is None or k is ... or type(k) is slice or _is_integer(k) for k in items)
        return self.moved(lambda array: array[key], is_view=basic)

    def __setitem__(self, key: Any, value: Any) -> None:
        key = Positions.as_mask(key)
        if _is_symbolic_mask(key):
            mask = self._mask(key)
            new = self._stored(Selected.operand(self.graph, value, mask), self.shape)
            self.overwrite(Array(self.graph, ufuncs.where(self.graph, mask, new, self.field())))
        else:
            self._write(np.asarray(self._serials()[self._real_key(key)]), value)

    def _write(self, places: Indices, value: Any) -> None:
        """Does `self.flat[places] = value`, on the array that owns the memory."""
        self._check_writable()
        if self._base is not None:
            self._check_certain()
            of_base = self._move(self._base._serials()).reshape(-1)
            self._base._write(np.asarray(of_base[places]), value)
        elif isinstance(self._content, Field) or (real := real_value(value)) is None:
            new = self._stored(lift(self.graph, value, by_position=True), places.shape)
            self._hold(assign(self.graph, self.field(), places, new))
        else:
            content = self._content.copy()
            content.reshape(-1)[places] = real
            self._hold(content)

    def _hold(self, content: Field | NDArray[Any]) -> None:
        """Contents are immutable, so a view knows by identity whether its base has changed."""
        if isinstance(content, Field):
            self._field = content
        else:
            content = content.view()
            content.flags.writeable = False
            self._field = Field(content.shape, -1, content.dtype)  # for shape and dtype alone
        self._content = content

    def content(self) -> Field | NDArray[Any]:
        if self._base is not None and (content := self._base.content()) is not self._base_content:
            self._check_certain()
            self._hold(self._apply(self._move, content))
            self._base_content = content
        return self._content

    def _apply(self, move: Move, content: Field | NDArray[Any]) -> Field | NDArray[Any]:
        if isinstance(content, Field):
            return rearrange(self.graph, content, move)
        return np.asarray(move(content))

    def _check_certain(self) -> None:
        if not self._is_view:
            self.graph.refuse("it writes to an array after reshaping it, which may or may not copy")

    def _serials(self) -> Indices:
        self.graph.charge(self.size)
        return np.arange(self.size, dtype=np.int64).reshape(self.shape)

    def _mask(self, key: Symbolic) -> Field:
        if key.shape != self.shape:
            self.graph.refuse("it indexes by a condition on a parameter that has another shape")
        return lift(self.graph, key, by_position=True)

    def _real_key(self, key: Any) -> Any:
        if holds_symbolic(key):
            self.graph.refuse("it indexes by a value that depends on a parameter")
        return key


class Selected(Mutable):
    """`array[mask]` for a mask that depends on a parameter, and so of unknown length.

    It is computed on all rows, and can only go back where it came from: `out[mask] = ...`.
    """

    __slots__ = ("mask",)

    def __init__(self, graph: Graph, field: Field, mask: Field) -> None:
        super().__init__(graph, field)
        self.mask = mask

    @staticmethod
    def operand(graph: Graph, value: Any, mask: Field) -> Field:
        """A number, or a selection by `mask`, on all rows."""
        if type(value) is Selected and value.graph is graph:
            if value.mask.shape == mask.shape and np.array_equal(value.mask.nodes, mask.nodes):
                return value._field
        elif not (field := lift(graph, value)).shape:
            return field
        Selected.refuse(graph)

    @staticmethod
    def refuse(graph: Graph) -> NoReturn:
        graph.refuse("it selects rows by a condition on a parameter; np.where can be compiled")

    @property
    def shape(self) -> Shape:
        self.refuse(self.graph)

    def field(self) -> Field:
        self.refuse(self.graph)

    def overwrite(self, value: Any) -> None:
        self._field = self._stored(self.operand(self.graph, value, self.mask), self.mask.shape)


class Positions(Selected):
    """`np.where(mask)[0]` for such a mask, which can only serve as an index in its place."""

    __slots__ = ()

    @staticmethod
    def as_mask(key: Any) -> Any:
        only = key[0] if type(key) is tuple and len(key) == 1 else key
        return Array(only.graph, only.mask) if type(only) is Positions else key


class Labelled(Mutable):
    """A pandas Series, which aligns by index: it meets only Series with the same index."""

    __slots__ = ("index",)

    def __init__(self, graph: Graph, field: Field, index: Any) -> None:
        super().__init__(graph, field)
        self.index = index

    @property
    def values(self) -> Array:
        array = Array(self.graph, self._field)
        array.lent = self.lent = True
        return array

    def to_numpy(self) -> Array:
        return self.values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if not self.graph.finished:  # pandas would take the values and not align them
            self.graph.refuse("it passes on a pandas Series that depends on a parameter")
        return super().__array__(dtype, copy)

    def overwrite(self, value: Any) -> None:
        self._check_writable()
        self._field = self._stored(lift(self.graph, value, by_position=True), self.shape)


def wrap(graph: Graph, field: Field) -> Symbolic:
    return Array(graph, field) if field.shape else Scalar(graph, field)


def lift(graph: Graph, value: Any, by_position: bool = False) -> Field:
    """Any operand as a field. A Series is accepted only where its index plays no part."""
    kind = type(value)
    if kind is float or kind is np.float64:
        return Field((), graph.const(value), FLOAT)
    if kind is int:
        return Field((), graph.const(float(value)), INT)
    if kind is np.ndarray and value.dtype is FLOAT:
        return Field(value.shape, graph.data(value), FLOAT)
    if (kind is Scalar or kind is Array) and value.graph is graph:
        return value.field()  # type: ignore[no-any-return]
    if not by_position and is_series(value):
        graph.refuse("it mixes a pandas Series and a parameter in a way that cannot be compiled")
    if issubclass(kind, Symbolic):
        if value.graph is not graph:
            reason = "it uses a value that was computed in another traced call"
            if not value.graph.finished:
                value.graph.refuse(reason)
            graph.refuse(reason)
        return value.field()  # type: ignore[no-any-return]
    if kind in (list, tuple) and holds_symbolic(value):
        return join(graph, [lift(graph, item, by_position=True) for item in value], np.stack)
    familiar = kind in _PLAIN_ARRAYS or isinstance(value, (list, tuple, range, np.generic))
    if not (familiar or isinstance(value, (int, float, complex)) or is_series(value)):
        graph.refuse(f"it combines a parameter with a {kind.__name__}, or returns one")
    array = np.asarray(value)
    if array.dtype == object:
        return _lift_objects(graph, array)
    if array.dtype.kind == "c":
        node = graph.apply("complex", graph.data(array.real), graph.data(array.imag))
        return Field(array.shape, node, array.dtype)
    if array.dtype.kind not in "biuf":
        graph.refuse(f"it uses values of type {array.dtype}, which cannot be compiled")
    return Field(array.shape, graph.data(array), array.dtype)


def pick(graph: Graph, field: Field, key: Any) -> Field:
    """`field[key]`."""
    nodes = field.nodes
    if type(key) is int and len(field.shape) == 1 and np.shape(nodes) == field.shape:
        node = int(np.asarray(nodes)[key])
        if not graph.varies[node]:
            return Field((), node, field.dtype)
    return rearrange(graph, field, lambda array: array[key])


def check_expansion(graph: Graph, count: int) -> None:
    if count > MAX_EXPANDED:
        graph.refuse(
            f"it sums or loops over {count} values that depend on a parameter, "
            f"and at most {MAX_EXPANDED} can be compiled"
        )


def holds_symbolic(value: Any) -> bool:
    if type(value) in (list, tuple):
        return any(map(holds_symbolic, value))
    return issubclass(type(value), Symbolic)


def adopt(graph: Graph, value: Any) -> Any:
    """A fresh real array as one that can be given symbolic values."""
    if type(value) is np.ndarray and value.dtype in (FLOAT, COMPLEX) and not graph.finished:
        return Array(graph, value)
    return value


def _lift_objects(graph: Graph, array: NDArray[Any]) -> Field:
    if not all(map(np.isscalar, array.flat)):
        graph.refuse("it builds an array of objects that are not numbers")
    fields = [lift(graph, item) for item in array.flat]
    nodes = np.array([field.nodes for field in fields], np.int64).reshape(array.shape)
    dtype = np.result_type(*{field.dtype for field in fields} or [FLOAT])
    return Field(array.shape, nodes if array.size > 1 else int(nodes.sum()), dtype)


def real_value(value: Any) -> Any:
    """The value if it depends on no parameter, and otherwise None."""
    if type(value) is np.ndarray:
        return None if value.dtype.hasobject else value
    if isinstance(value, Symbolic):
        return value.known()
    return None if holds_symbolic(value) else value


def is_series(value: Any) -> bool:
    kind = type(value)
    return kind is Labelled or getattr(kind, "_typ", None) == "series"


def _is_integer(key: Any) -> bool:
    return type(key) is int or issubclass(type(key), np.integer)


def _is_symbolic_mask(key: Any) -> bool:
    return isinstance(key, Symbolic) and key.dtype == BOOL
