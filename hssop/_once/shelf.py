"""Factored matrices that wait for a second solve, when no object can be handed to it.

A matrix is found by its entries, so a miss costs time alone.
"""

from typing import Generic, TypeVar

from hssop._core.form import Array

T = TypeVar("T")

_ROOM = 1 << 24  # bytes of diagonals: one real matrix of order 2**20, or many small ones


class Shelf(Generic[T]):
    """It needs no lock, since each step is one operation on a dictionary."""

    def __init__(self) -> None:
        self._waiting: dict[tuple[str, bytes], T] = {}

    def leave(self, diagonals: Array, matrix: T) -> None:
        """The oldest make way for it."""
        if diagonals.nbytes > _ROOM:
            return
        self._waiting[diagonals.dtype.char, diagonals.tobytes()] = matrix
        room = _ROOM
        for key in reversed(list(self._waiting)):
            if (room := room - len(key[1])) < 0:
                self._waiting.pop(key, None)

    def take(self, diagonals: Array) -> T | None:
        if not self._waiting:
            return None
        return self._waiting.pop((diagonals.dtype.char, diagonals.tobytes()), None)
