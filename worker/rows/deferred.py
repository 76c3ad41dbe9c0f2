"""Rows that are put aside, so that each asset's are handled many at a time.

Collecting and recording take about as long for fifty rows as for one, and a live fleet sends one
row for each asset in a batch.
"""

from collections.abc import Iterator
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from detector.support.arrays import Ints
from worker.rows.splitting import split_by

_ROWS_EACH = 50
_FEW_ASSETS = 32  # So few cost little, and are handled at once.
_TAKEN = -1


class _Rows(Protocol):
    def take(self, picks: Ints) -> Self: ...

    @classmethod
    def joined(cls, parts: list[Self]) -> Self: ...


T = TypeVar("T", bound=_Rows)


class Deferred(Generic[T]):
    def __init__(self) -> None:
        self._numbers: list[Ints] = []
        self._parts: list[T] = []
        self._count = 0

    def add(self, numbers: Ints, rows: T) -> None:
        """`numbers` says whose each row is, and is kept."""
        self._numbers.append(numbers)
        self._parts.append(rows)
        self._count += len(numbers)

    def is_due(self, assets: int) -> bool:
        """`assets` is how many may have rows here."""
        return assets <= _FEW_ASSETS or self._count >= _ROWS_EACH * assets

    def take(self, number: int | None = None) -> Iterator[tuple[int, T]]:
        """Each asset's rows in order, or only this one's. They are then gone."""
        if not self._parts:
            return
        numbers, rows = self._numbers[0], self._parts[0]
        if len(self._parts) > 1:
            numbers, rows = np.concatenate(self._numbers), type(rows).joined(self._parts)
        if number is None:
            self._numbers, self._parts, self._count = [], [], 0
            wanted = numbers != _TAKEN
        else:
            wanted = numbers == number
            self._numbers, self._parts = [np.where(wanted, _TAKEN, numbers)], [rows]
        for found, picks in split_by(numbers, np.flatnonzero(wanted)):
            yield found, rows.take(picks)
