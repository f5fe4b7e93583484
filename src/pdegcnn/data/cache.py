"""A cache of decoded files, which drops the least recently used."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

T = TypeVar("T", bound=tuple)


class Cache(Generic[T]):
    """`read(key)` gives a tuple of arrays. Up to `megabytes` of them are kept."""

    def __init__(self, read: Callable[[Any], T], megabytes: int) -> None:
        self._read, self.capacity = read, megabytes << 20
        self._held: OrderedDict[Any, T] = OrderedDict()
        self._bytes = 0

    def __getitem__(self, key: Any) -> T:
        if key not in self._held:
            self._held[key] = self._read(key)
            self._bytes += size_of(self._held[key])
        self._held.move_to_end(key)
        while self._bytes > self.capacity and len(self._held) > 1:
            self._bytes -= size_of(self._held.popitem(last=False)[1])
        return self._held[key]

    def clear(self) -> None:
        self._held.clear()
        self._bytes = 0


def size_of(arrays: tuple) -> int:
    return sum(getattr(array, "nbytes", 0) for array in arrays)


@dataclass
class Cached(Sequence[T]):
    cache: Cache[T]
    keys: Sequence[Any]

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, index: Any) -> Any:
        return self.cache[self.keys[index]]
