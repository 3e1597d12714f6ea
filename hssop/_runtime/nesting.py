"""Objects that are made from others to any depth, and can still be pickled and copied."""

from collections.abc import Iterable

_SPACING = 16  # between the depths of the objects that are listed


class Nested:
    """An object that lists a few of those that it is made from, innermost first.

    Pickling recurses through attributes in the order that they were set, and stops at any object
    that it has already met. With that list first, it never goes far from a listed object.
    """

    _depth, _innermost_first = 0, tuple["Nested", ...]()

    def _made_from(self, parts: Iterable[object]) -> None:
        """Record its parts. Call this before setting any attribute that refers to them."""
        nested = [part for part in parts if isinstance(part, Nested)]
        self._depth = 1 + max((part._depth for part in nested), default=0)
        if self._depth > _SPACING:
            listed = [each for part in nested for each in part._innermost_first]
            listed += [part for part in nested if part._depth % _SPACING == 0 < part._depth]
            self._innermost_first = tuple({id(each): each for each in listed}.values())
