"""The types of what kernels work on, declared once for NumPy, numba and mypy alike."""

import inspect
from collections.abc import Iterator
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    ClassVar,
    Protocol,
    SupportsIndex,
    TypeVar,
    get_args,
    get_origin,
    overload,
)

import numba
import numpy as np

_SCALARS = {int: np.int64, float: np.float64, bool: np.bool_}
Row = TypeVar("Row")


class Rows(Protocol[Row]):
    """An array of records."""

    @overload
    def __getitem__(self, index: slice) -> "Rows[Row]": ...
    @overload
    def __getitem__(self, index: SupportsIndex) -> Row: ...
    def __setitem__(self, index: Any, row: Row) -> None: ...
    def __iter__(self) -> Iterator[Row]: ...
    def __len__(self) -> int: ...


class Record:
    """One row of a structured array, which kernels pass by reference. It is never instantiated.

    A field is an `int`, a `float`, a `bool`, another record, `Annotated[int, np.uint16]`,
    `Annotated[Rows[Other], length]` or `Annotated[Array, np.uint8, *shape]`. An array's type may be
    left out for float64. Kernels read it as `row.field`, and plain Python as `row["field"]`.
    """

    dtype: ClassVar[np.dtype[Any]]

    def __init_subclass__(cls) -> None:
        fields = [(name, _layout(kind)) for name, kind in inspect.get_annotations(cls).items()]
        dtype = np.dtype(fields, align=True)
        cls.dtype = np.dtype((_Interpreted, dtype)) if numba.config.DISABLE_JIT else dtype

    if TYPE_CHECKING:

        def __getitem__(self, field: str) -> Any: ...
        def __setitem__(self, field: str, value: Any) -> None: ...


def _layout(kind: Any) -> Any:
    """A field's annotation, as NumPy spells it."""
    if get_origin(kind) is not Annotated:
        return _SCALARS.get(kind) or kind.dtype
    outer, *details = get_args(kind)
    if get_origin(outer) is Rows:
        return get_args(outer)[0].dtype, tuple(details)
    if isinstance(details[0], int):
        return np.float64, tuple(details)
    return details[0], tuple(details[1:])


class _Interpreted(np.void):  # type: ignore[misc]
    """A record whose fields are attributes in Python too, even those called `shape` or `size`."""

    def __getattribute__(self, name: str) -> Any:
        if name in (np.void.__getattribute__(self, "dtype").fields or ()):
            value = self[name]
            # Compiled arithmetic widens small integers; NumPy's would overflow.
            return np.int64(value) if isinstance(value, np.integer) else value
        return np.void.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value
