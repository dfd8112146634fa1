"""One column of a table: its values block by block, and the stored type that holds them all.

Blocks are typed on their own, since a column may only show its nature late. Their profiles merge
into one `Column`, and no value changes on the way into it.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zvnumba.errors import InputError
from zvnumba.format.schema import Column
from zvnumba.inputs.tables.vocabulary import Vocabulary, some_words

MAX_CATEGORIES = 2_000_000
EXACT = 1 << 53
"""float64 holds every integer up to this size."""


@dataclass(frozen=True)
class Text:
    """Text as integer `codes` into `words`; -1 is an absent value."""

    codes: np.ndarray
    words: Sequence[str]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.codes.shape

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice) -> "Text":
        return Text(self.codes[rows], self.words)

    def strings(self) -> np.ndarray:
        """Return each row's word, with "" where it is absent."""
        return np.array([*self.words, ""])[self.codes]

    def holds(self, pattern: str) -> bool:
        """Tell whether `pattern` occurs in the words, each of which stands between two NULs."""
        return re.search(pattern, "\0".join(["", *self.words, ""])) is not None


Values = np.ndarray | Text
"""Text, or numbers `(N,)` or `(N, C)`. An absent float is NaN; other absent numbers are masked."""


@dataclass(frozen=True)
class Profile:
    """What some rows of a column need. `dtype` is None for text; `span` bounds their integers."""

    dtype: np.dtype[Any] | None
    shape: tuple[int, ...] = ()
    gaps: bool = False
    span: tuple[int, int] | None = None
    words: Sequence[str] = ()

    @property
    def blank(self) -> bool:
        """All values are absent, so they fit any type."""
        return self.gaps and self.span is None and self.dtype is not None and self.dtype.kind == "u"

    @property
    def fits_float(self) -> bool:
        return self.span is None or max(-self.span[0], self.span[1]) <= EXACT


NO_ROWS = Profile(np.dtype("<f8"))


def _occurring(codes: np.ndarray, count: int) -> np.ndarray:
    used = np.zeros(count + 1, bool)
    used[codes.astype(np.intp)] = True
    return np.flatnonzero(used[:-1])


def renumbered(codes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return which of `count` words occur, and the codes into those alone. -1 stays."""
    kept = _occurring(codes, count)
    if len(kept) == count:
        return kept, codes
    numbers = np.full(count + 1, -1, np.int32)
    numbers[kept] = np.arange(len(kept))
    return kept, numbers.take(codes)


def blanks(rows: int) -> np.ndarray:
    """Return absent values of no particular type."""
    return np.ma.array(np.zeros(rows, np.uint8), mask=True)


def words_of(name: str) -> list[str]:
    """Split a name into lower-case words, at punctuation and at changes of case."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def narrowest(low: int, high: int) -> np.dtype[Any] | None:
    """Return the smallest integer type that holds both numbers, if there is one."""
    for size in (1, 2, 4, 8):
        for kind in "ui":
            info = np.iinfo(f"{kind}{size}")
            if info.min <= low and high <= info.max:
                return np.dtype(f"<{kind}{size}")
    return None


def as_values(array: np.ndarray, what: str) -> Values:
    """Turn any NumPy array into `Values`, or say why `what` cannot be stored."""
    kind = array.dtype.kind
    if kind in "OSUT":
        return _factorised(array, what)
    if kind in "mM":
        gaps = np.isnat(array)
        ticks = array.astype(np.int64)
        return np.ma.array(ticks, mask=gaps) if gaps.any() else ticks
    if kind not in "biuf" or array.dtype.itemsize > 8:
        raise InputError(f"{what} is {array.dtype}, which a store cannot hold.")
    if isinstance(array, np.ma.MaskedArray):
        if kind == "f":
            return array.filled(np.nan)
        return array if np.ma.is_masked(array) else array.data
    return array


def _factorised(array: np.ndarray, what: str) -> Values:
    if array.ndim != 1:
        raise InputError(f"{what} has shape {array.shape}; text must be one value a row.")
    items = array.tolist()
    try:
        code_of = dict.fromkeys(items, -1)
    except TypeError:
        try:
            return as_values(np.array(items), what)
        except ValueError as error:
            raise InputError(f"{what} has rows of different lengths.") from error
    found = [item for item in code_of if item is not None and item == item]
    code_of.update(zip(found, range(len(found)), strict=True))
    codes = np.fromiter(map(code_of.__getitem__, items), np.int32, len(items))
    if all(isinstance(item, str | bytes) for item in found):
        try:
            return Text(codes, [w.decode() if isinstance(w, bytes) else str(w) for w in found])
        except UnicodeDecodeError as error:
            raise InputError(f"{what} holds bytes that are not UTF-8 text.") from error
    numbers = np.array(found)
    if numbers.dtype.kind not in "biuf" or numbers.tolist() != found:
        kinds = " and ".join(sorted({type(item).__name__ for item in found}))
        raise InputError(f"{what} holds {kinds} values; make it all text or all one number type.")
    return as_values(np.ma.array(numbers[codes], mask=codes < 0), what)


def profile_of(values: Values) -> Profile:
    if isinstance(values, Text):
        words = some_words(values.words, _occurring(values.codes, len(values.words)))
        return Profile(None, gaps=bool(values.codes.min(initial=0) < 0), words=words)
    gaps = isinstance(values, np.ma.MaskedArray)
    present = np.ma.compressed(values) if gaps else values
    span = None
    if values.dtype.kind in "iu" and present.size:
        span = int(present.min()), int(present.max())
    return Profile(values.dtype.newbyteorder("<"), values.shape[1:], gaps, span)


def merged(profiles: Iterable[Profile], what: str) -> Profile:
    """Return the profile of all the rows. Its words are distinct."""
    lists: list[Sequence[str]] = []
    listed = 0
    kinds, shapes, ends, gaps = set(), set(), list[int](), False
    measured = True
    for profile in profiles:
        if not profile.blank:
            kinds.add(profile.dtype)
            measured &= profile.span is not None
        shapes.add(profile.shape)
        ends.extend(profile.span or ())
        gaps |= profile.gaps
        lists.append(profile.words)
        listed += len(profile.words)
        if listed > MAX_CATEGORIES:
            lists, listed = [_distinct_words(lists, what)], 0
    dtypes = [dtype for dtype in kinds if dtype is not None]
    if len(shapes) > 1:
        raise InputError(f"{what} has rows of different lengths.")
    if gaps and not kinds:
        return Profile(np.dtype(np.uint8), shapes.pop(), gaps)
    if not dtypes:
        return Profile(None, gaps=gaps, words=_distinct_words(lists, what))
    if len(dtypes) < len(kinds):
        raise InputError(f"{what} holds numbers in some rows and text in others.")
    span = (min(ends), max(ends)) if ends else None
    whole = Profile(np.result_type(*dtypes), shapes.pop(), gaps, span)
    if len(dtypes) > 1 and measured and span and all(dtype.kind != "f" for dtype in dtypes):
        whole = replace(whole, dtype=narrowest(*span) or whole.dtype)
    if whole.dtype is not None and whole.dtype.kind == "f" and not whole.fits_float:
        raise InputError(f"{what} has integers too large to share a type with its other values.")
    return whole


def _distinct_words(lists: Sequence[Sequence[str]], what: str) -> Vocabulary:
    words = Vocabulary.union(lists)
    if len(words) > MAX_CATEGORIES:
        raise InputError(
            f"{what} has more than {MAX_CATEGORIES:,} different texts, the most that one "
            "attribute can hold. Leave it out by naming the others with --attributes."
        )
    return words


def column_for(name: str, profile: Profile) -> Column:
    """Return the column that holds a merged `profile` exactly.

    Integers with gaps become floats with NaN; if they are too large for that, a value that none
    of them has marks the gaps.
    """
    if profile.dtype is None:
        missing = -1 if profile.gaps else None
        dtype = narrowest(-1 if profile.gaps else 0, len(profile.words)) or np.dtype("<i8")
        categories = Vocabulary.of(profile.words).ordered
        return Column(name, dtype, categories=categories, missing=missing, label=True)
    dtype, missing = profile.dtype, None
    if profile.gaps and profile.fits_float:
        dtype = dtype if dtype.kind == "f" else np.dtype("<f8")
    elif profile.gaps and profile.span:
        info = np.iinfo(dtype)
        spare = [v for v in (-1, info.max, info.min) if not profile.span[0] <= v <= profile.span[1]]
        missing = next((value for value in spare if value >= info.min), None)
        if missing is None:
            raise InputError(f"{name!r} has empty cells, and no integer is left to mark them.")
    label = True if profile.dtype.kind == "b" else None
    return Column(name, dtype, profile.shape, missing=missing, label=label)


class Encoder:
    """Writes values in the type of a column."""

    def __init__(self, column: Column) -> None:
        self.column = column

    def __reduce__(self) -> tuple[Any, ...]:
        return Encoder, (self.column,)

    @cached_property
    def _categories(self) -> Vocabulary:
        return Vocabulary.of(self.column.categories or ())

    def fill(self, out: np.ndarray, values: Values) -> None:
        if isinstance(values, Text):
            out[...] = self._recoded(values, out.dtype)
            return
        np.copyto(out, np.ma.getdata(values), casting="unsafe")
        if isinstance(values, np.ma.MaskedArray):
            missing = self.column.missing
            out[np.ma.getmaskarray(values)] = np.nan if missing is None else missing

    def _recoded(self, text: Text, dtype: np.dtype[Any]) -> np.ndarray:
        codes, words = text.codes, text.words
        if len(codes) < len(words):
            kept, codes = renumbered(codes, len(words))
            words = some_words(words, kept)
        if self.column.dtype.kind == "b":
            return np.array([word.casefold() == "true" for word in words], bool)[codes]
        return np.append(self._categories.find(words), -1).astype(dtype).take(codes)


def encode(name: str, array: Any) -> tuple[Column, np.ndarray]:
    """Return the column for a whole array, and the array as that column holds it."""
    values = as_values(np.asanyarray(array), repr(name))
    column = column_for(name, merged([profile_of(values)], repr(name)))
    out = np.empty((len(values), *column.shape), column.dtype)
    Encoder(column).fill(out, values)
    return column, out


def common_dtype(dtypes: Iterable[np.dtype[Any]]) -> np.dtype[Any]:
    """Return NumPy's promotion, except that integers stay integers."""
    distinct = set(dtypes)
    result = np.result_type(*distinct)
    if result.kind == "f" and all(dtype.kind in "biu" for dtype in distinct):
        return np.dtype("<i8")
    return result


def as_array(values: ArrayLike, what: str) -> np.ndarray:
    """Return `values` as an array; `what` names them if their rows are ragged."""
    try:
        return np.asarray(values)
    except ValueError as error:
        raise InputError(f"{what} must be an array whose rows are of one length.") from error
