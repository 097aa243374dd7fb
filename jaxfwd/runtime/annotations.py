"""The types of what users pass in."""

import datetime
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from jaxtyping import Array, Complex, Float


class Series(Protocol):
    """A NumPy array, or a column of a pandas or Polars frame."""

    def __array__(self) -> np.ndarray: ...


class DataFrame(Protocol):
    """A pandas or Polars frame."""

    @property
    def columns(self) -> Iterable[str]: ...

    def __getitem__(self, name: str, /) -> Series: ...


Number: TypeAlias = float | Float[Array | np.ndarray, ""]
Vector: TypeAlias = Sequence[Number] | Float[Array | np.ndarray, " entries"] | Series
Matrix: TypeAlias = Sequence[Vector] | Float[Array | np.ndarray, "rows columns"]
Numbers: TypeAlias = Number | Vector
ComplexNumbers: TypeAlias = (
    complex | Sequence[complex] | Sequence[Sequence[complex]] | Complex[Array | np.ndarray, "..."]
)
Date: TypeAlias = str | datetime.date | np.datetime64
Dates: TypeAlias = Date | Sequence[Date | None] | Series
Times: TypeAlias = Numbers | Dates
Words: TypeAlias = str | Sequence[str] | Series
FilePath: TypeAlias = str | os.PathLike
Frame: TypeAlias = DataFrame | Mapping[str, Numbers | Dates]
