"""A long column of few distinct values, such as words, products or commodities."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Generic, TypeVar

import numpy as np
from jaxtyping import Bool, Int

Value = TypeVar("Value", bound=Hashable)
Other = TypeVar("Other", bound=Hashable)


def constant(value: object, count: int) -> np.ndarray:
    """A column that takes no memory."""
    return np.broadcast_to(np.asarray(value), count)


def is_constant(column: np.ndarray) -> bool:
    return column.strides == (0,) and len(column) > 0


class Labels(Generic[Value]):
    """Row `i` holds `values[number[i]]`. The `values` are distinct, and each is in use unless there is no row."""

    def __init__(self, values: Sequence[Value], number: Int[np.ndarray, " rows"]) -> None:
        if len(values) > 1 and len(number):
            places: dict[Value, int] = {}
            used = np.bincount(number, minlength=len(values)).tolist()
            merged = [places.setdefault(value, len(places)) if count else 0 for value, count in zip(values, used)]
            values, number = ([*places], np.array(merged)[number]) if len(places) < len(values) else (values, number)
        self.values, self.number = tuple(values), constant(0, len(number)) if len(values) == 1 else number

    @staticmethod
    def same(value: Other, count: int) -> "Labels[Other]":
        return Labels([value], constant(0, count))

    @staticmethod
    def joined(parts: Sequence["Labels[Other]"]) -> "Labels[Other]":
        starts = np.cumsum([0, *(len(part.values) for part in parts)])
        number = np.concatenate([part.number + start for part, start in zip(parts, starts)])
        return Labels([value for part in parts for value in part.values], number)

    def __len__(self) -> int:
        return len(self.number)

    def __getitem__(self, rows: Int[np.ndarray, " picked"]) -> "Labels[Value]":
        return Labels(self.values, constant(0, len(rows)) if len(self.values) == 1 else self.number[rows])

    def at(self, row: int) -> Value:
        return self.values[self.number[row]]

    def facts(self, fact: Callable[[Value], object]) -> np.ndarray:
        found = np.array([*map(fact, self.values)])
        return found.repeat(len(self)) if len(found) == 1 else found[self.number]

    def mapped(self, change: Callable[[Value], Other]) -> "Labels[Other]":
        return Labels([*map(change, self.values)], self.number)

    def where(self, is_kept: Bool[np.ndarray, " rows"], other: "Labels[Value]") -> "Labels[Value]":
        if is_kept.all():
            return self
        return Labels(self.values + other.values, np.where(is_kept, self.number, other.number + len(self.values)))

    def groups(self) -> Iterator[tuple[Value, Bool[np.ndarray, " rows"]]]:
        return ((value, self.number == place) for place, value in enumerate(self.values))
