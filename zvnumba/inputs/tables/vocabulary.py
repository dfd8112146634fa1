"""Lists of words as UTF-8 bytes, so that many blocks of many words need no Python loop."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from zvkernels.records import copy_runs
from zvkernels.vocabulary import match_words
from zvnumba.format.ragged import offsets_of
from zvnumba.scratch import storable


@storable
@dataclass(frozen=True, eq=False)
class Vocabulary(Sequence[str]):
    """Word w is `data[offsets[w]:offsets[w + 1]]`. The arrays are uint8 and int64."""

    data: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(cls, words: Sequence[str]) -> "Vocabulary":
        if isinstance(words, Vocabulary):
            return words
        encoded = [word.encode(errors="surrogatepass") for word in words]
        sizes = np.fromiter(map(len, encoded), np.int64, len(encoded))
        return cls(np.frombuffer(bytearray(b"".join(encoded)), np.uint8), offsets_of(sizes))

    @classmethod
    def union(cls, lists: Sequence[Sequence[str]]) -> "Vocabulary":
        """Return each word of the `lists` once, in the order of first appearance."""
        packed = [cls.of(words) for words in lists if len(words)]
        if not packed:
            return cls.of(())
        sizes = np.concatenate([np.diff(words.offsets) for words in packed])
        joined = cls(np.concatenate([words.data for words in packed]), offsets_of(sizes))
        return joined.take(np.flatnonzero(joined._index()[1] == np.arange(len(joined))))

    def __reduce__(self) -> tuple[Any, ...]:
        return Vocabulary, (self.data, self.offsets)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, at: Any) -> Any:
        return self._strings[at]

    def __iter__(self) -> Iterator[str]:
        return iter(self._strings)

    @cached_property
    def _strings(self) -> list[str]:
        data, borders = self.data.tobytes(), pairwise(self.offsets.tolist())
        return [data[start:stop].decode(errors="surrogatepass") for start, stop in borders]

    @cached_property
    def ordered(self) -> tuple[str, ...]:
        return tuple(sorted(self))

    def take(self, numbers: np.ndarray) -> "Vocabulary":
        starts = self.offsets[numbers]
        sizes = self.offsets[numbers + 1] - starts
        data = np.empty(int(sizes.sum()), np.uint8)
        copy_runs(self.data, 1, np.column_stack([starts, sizes]), 0, data)
        return Vocabulary(data, offsets_of(sizes))

    def find(self, words: Sequence[str]) -> np.ndarray:
        """Return the number that each of `words` has here; -1 if it is not here."""
        sought = Vocabulary.of(words)
        return match_words(sought.data, sought.offsets, self._slots, self.data, self.offsets, False)

    @cached_property
    def _slots(self) -> np.ndarray:
        return self._index()[0]

    def _index(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a hash table of the words, and for each the number of the first that equals it."""
        slots = np.full(1 << (2 * len(self)).bit_length(), -1, np.int32)
        return slots, match_words(self.data, self.offsets, slots, self.data, self.offsets, True)


def some_words(words: Sequence[str], numbers: np.ndarray) -> Sequence[str]:
    """Return the `words` that have these distinct, ascending `numbers`."""
    if len(numbers) == len(words):
        return words
    if isinstance(words, Vocabulary):
        return words.take(numbers)
    return [words[number] for number in numbers.tolist()]
