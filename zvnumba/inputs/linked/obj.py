"""Wavefront `.obj` files. The `v` lines are the vertices: none is split, merged or moved.

What a file says per corner or per face is kept per triangle, as link attributes. A file without
faces is a graph of its `l` elements, or else a point cloud.
"""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from zvkernels.words import parse_corners
from zvnumba.errors import InputError
from zvnumba.format.ragged import spans
from zvnumba.format.schema import Column
from zvnumba.inputs.arrays.geometry import linked
from zvnumba.inputs.arrays.links import links_from, out_of_range, triangulate
from zvnumba.inputs.arrays.memory import array_source
from zvnumba.inputs.linked.loaded import check_finite, check_fits
from zvnumba.inputs.source import Context, Source
from zvnumba.inputs.text.words import Words, decoded, keyword, split, text_size
from zvnumba.model import Links
from zvnumba.store.backends.backend import Backend

VERTEX_ATTRIBUTES = {"vt": "uv", "vn": "normal"}
CORNER_ATTRIBUTES = {"vt": "corner_uv", "vn": "corner_normal"}
STATE_ATTRIBUTES = {"o": "object", "g": "group", "usemtl": "material", "s": "smoothing"}

_LISTS = {"v": "vertex", "vt": "texture coordinate", "vn": "normal"}
_SIZES = {"v": (3, 4, 6, 7), "vt": (1, 2, 3), "vn": (3,)}
_KEYWORDS = {word: keyword(word) for word in (*_LISTS, *STATE_ATTRIBUTES, "f", "l", "mtllib")}
_BYTES_PER_FILE_BYTE = 5
_NOWHERE = 1 << 62
"""An index that is out of range in any file."""


class _Parsed:
    """A file's statements by keyword, gathered block by block."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.counts: Counter[str] = Counter()
        self.skipped: Counter[str] = Counter()
        self.notes: list[str] = []
        self.texts: dict[str, list[str]] = defaultdict(list)
        self._parts: dict[tuple[str, str], list[np.ndarray]] = defaultdict(list)

    def add(self, words: Words) -> None:
        kinds = words.keywords(words.firsts)
        lines = {word: np.flatnonzero(kinds == code) for word, code in _KEYWORDS.items()}
        for word in ("f", "l"):
            self._add_elements(words, word, lines)
        for word in _LISTS:
            self._add_numbers(words, word, lines[word])
        for word in (*STATE_ATTRIBUTES, "mtllib"):
            self.texts[word] += map(words.rest, lines[word].tolist())
        for word, chosen in lines.items():
            self._parts[word, "lines"].append(words.numbers[chosen])
            self.counts[word] += len(chosen)
        if sum(map(len, lines.values())) < len(kinds):
            others = np.flatnonzero(~np.isin(kinds, list(_KEYWORDS.values())))
            _, firsts, counts = np.unique(kinds[others], return_index=True, return_counts=True)
            for line, count in zip(others[firsts[:10]], counts, strict=False):
                self.skipped[words.word(words.firsts[line])[:20]] += int(count)

    def get(self, word: str, part: str) -> np.ndarray:
        """Join the blocks of one array; a missing column is NaN, or 0 if it holds indices."""
        blocks = self._parts[word, part]
        if len(blocks) > 1:
            if blocks[0].ndim == 2:
                width = max(block.shape[1] for block in blocks)
                blocks[:] = (_widened(block, width) for block in blocks)
            blocks[:] = [np.concatenate(blocks)]
        return blocks[0]

    def where(self, word: str, row: int) -> str:
        return f"{self.name}, line {self.get(word, 'lines')[row]}"

    def state(self, word: str, of: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the sorted names that `word` sets, "" among them, and which holds at each `of`."""
        names, codes = np.unique(["", *self.texts[word]], return_inverse=True)
        codes = codes.astype(np.min_scalar_type(len(names)))
        return names, codes[np.searchsorted(self.get(word, "lines"), self.get(of, "lines"))]

    def _add_numbers(self, words: Words, word: str, lines: np.ndarray) -> None:
        sizes = words.sizes[lines] - 1
        if (odd := ~np.isin(sizes, _SIZES[word])).any():
            allowed = " or ".join(map(str, _SIZES[word]))
            raise InputError(
                f"{words.where(lines[odd.argmax()])}: a {_LISTS[word]} has {allowed} numbers, "
                f"not {sizes[odd.argmax()]}."
            )
        width = int(sizes.max(initial=_SIZES[word][0]))
        values = words.floats(spans(words.firsts[lines] + 1, sizes))
        if len(values) < len(lines) * width:
            given, values = values, np.full((len(lines), width), np.nan)
            values[np.arange(width) < sizes[:, None]] = given
        self._parts[word, "values"].append(values.reshape(len(lines), width))

    def _add_elements(self, words: Words, word: str, lines: dict[str, np.ndarray]) -> None:
        sizes = words.sizes[lines[word]] - 1
        chosen = spans(words.firsts[lines[word]] + 1, sizes)
        corners, wrong = parse_corners(words.text, words.spans.take(chosen, 0))
        if wrong >= 0:
            raise words.wrong(chosen[wrong], "is not v, v/vt, v//vn or v/vt/vn, counting from 1")
        for indices, target in zip(corners, _LISTS, strict=True):
            back = np.flatnonzero(indices < 0)
            if len(back):
                earlier = np.searchsorted(words.firsts[lines[target]], chosen[back])
                indices[back] += self.counts[target] + earlier + 1
                early = back[indices[back] < 1]
                if len(early) and target == "v":
                    raise words.wrong(chosen[early[0]], "reaches before the first vertex")
                indices[early] = _NOWHERE
        used = 1 + np.flatnonzero(corners.any(axis=1)).max(initial=0)
        self._parts[word, "corners"].append(corners[:used].T.copy())
        self._parts[word, "sizes"].append(sizes)


def open(backend: Backend, key: str, name: str, context: Context) -> Source:
    """Load an OBJ file. Its `o` statements make objects, unless they share vertices."""
    check_fits(context, name, _BYTES_PER_FILE_BYTE * text_size(backend, key))
    parsed = _Parsed(name)
    for words in split(decoded(backend, key, name, parsed.notes), name):
        parsed.add(words)
    if not parsed.counts["v"] and parsed.skipped:
        raise InputError(f"{name} is not an OBJ file: it has no 'v' line.")
    positions, attributes = _vertices(parsed)
    if not context.skip_invalid:
        check_finite(positions, lambda row: parsed.where("v", row))
    element = "f" if parsed.counts["f"] else "l"
    rows, elements, per_corner = (_triangles if element == "f" else _segments)(parsed)
    unused = [w for w in CORNER_ATTRIBUTES if CORNER_ATTRIBUTES[w] not in per_corner]
    for word, attribute in VERTEX_ATTRIBUTES.items():
        if word in unused and parsed.counts[word] == len(positions) > 0:
            attributes[attribute] = parsed.get(word, "values")
            unused.remove(word)
    parsed.skipped.update({w: parsed.counts[w] for w in (*unused, "l") if w != element})
    if skipped := ", ".join(f"{n:,} {word!r}" for word, n in (+parsed.skipped).most_common(10)):
        parsed.notes.append(
            f"{name}: lines that are no part of the result are left out: {skipped}."
        )
    for note in parsed.notes:
        context.note(note)
    if not len(rows):
        return array_source(positions, attributes=attributes, name=name)
    links = links_from(rows, per_corner, "face", name)
    objects = _objects(parsed, rows, element, elements)
    _add_states(parsed, links, element, elements, skip="o" if objects else "")
    geometry = "mesh" if element == "f" else "graph"
    source = linked(positions, links, geometry, attributes=attributes, name=name, **objects)
    if libraries := parsed.texts["mtllib"]:
        source.schema = replace(source.schema, provenance={"obj": {"mtllib": libraries}})
    return source


def _widened(block: np.ndarray, width: int) -> np.ndarray:
    if block.shape[1] == width:
        return block
    absent = np.nan if block.dtype.kind == "f" else 0
    return np.pad(block, [(0, 0), (0, width - block.shape[1])], constant_values=absent)


def _vertices(parsed: _Parsed) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Split the numbers of `v` lines: x, y, z, then a weight, or red, green, blue and alpha."""
    values = parsed.get("v", "values")
    positions = np.ascontiguousarray(values[:, :3])
    if values.shape[1] <= 4:
        return positions, {"weight": values[:, 3]} if values.shape[1] == 4 else {}
    attributes = {"color": values[:, 3:6]}
    weighted = np.isnan(values[:, 4]) & ~np.isnan(values[:, 3])
    if weighted.any():
        attributes["weight"] = np.where(weighted, values[:, 3], np.nan)
        values[weighted, 3] = np.nan
    if values.shape[1] == 7:
        attributes["alpha"] = values[:, 6]
    return positions, attributes


def _corners(parsed: _Parsed, element: str) -> np.ndarray:
    """Return checked indices from 0, with -1 for an absent texture coordinate or normal."""
    corners = parsed.get(element, "corners")
    corners -= 1

    def where(corner: int) -> str:
        ends = np.cumsum(parsed.get(element, "sizes"))
        return parsed.where(element, int(np.searchsorted(ends, corner, "right")))

    for indices, word in zip(corners.T, _LISTS, strict=False):
        count = parsed.counts[word]
        if indices.max(initial=-1) < count:
            continue
        lacking = np.flatnonzero(indices >= count)
        row = int(lacking[0])
        if word == "v":
            raise out_of_range(where(row), _LISTS[word], indices[row], count, base=1)
        indices[lacking] = -1
        parsed.notes.append(
            f"{where(row)}: a corner names a {_LISTS[word]} that the file lacks. Such corners "
            f"({len(lacking):,}) are kept without one."
        )
    return corners


def _triangles(parsed: _Parsed) -> tuple[np.ndarray, np.ndarray | slice, dict[str, np.ndarray]]:
    chosen, polygons = triangulate(parsed.get("f", "sizes"), lambda row: parsed.where("f", row))
    corners = _corners(parsed, "f")[chosen]
    attributes = {}
    for indices, word in zip(corners.T[1:], CORNER_ATTRIBUTES, strict=False):
        if indices.max() >= 0:
            values = parsed.get(word, "values")[indices]
            values[indices < 0] = np.nan
            attributes[CORNER_ATTRIBUTES[word]] = values.reshape(len(indices) // 3, -1)
    return np.ascontiguousarray(corners[:, 0]).reshape(-1, 3), polygons, attributes


def _segments(parsed: _Parsed) -> tuple[np.ndarray, np.ndarray | slice, dict[str, np.ndarray]]:
    sizes = parsed.get("l", "sizes")
    if (short := sizes < 2).any():
        raise InputError(f"{parsed.where('l', int(short.argmax()))}: a line needs 2 vertices.")
    starts = spans(np.cumsum(sizes) - sizes, sizes - 1)
    rows = _corners(parsed, "l")[:, 0][starts[:, None] + [0, 1]]
    return rows, np.repeat(np.arange(len(sizes)), sizes - 1), {}


def _objects(parsed: _Parsed, rows: np.ndarray, element: str, elements: np.ndarray | slice) -> dict:
    """Return an object for each `o` name, in file order; nothing if two share a vertex."""
    if not parsed.counts["o"]:
        return {}
    names, owners = parsed.state("o", "v")
    of_links = parsed.state("o", element)[1][elements, None]
    owners[rows] = of_links
    if (owners[rows] != of_links).any():
        return {}
    _, firsts, numbers = np.unique(owners, return_index=True, return_inverse=True)
    return {
        "object_ids": np.argsort(np.argsort(firsts))[numbers],
        "object_attributes": {"name": names[owners[np.sort(firsts)]]},
    }


def _add_states(
    parsed: _Parsed, links: Links, element: str, elements: np.ndarray | slice, skip: str
) -> None:
    for word, attribute in STATE_ATTRIBUTES.items():
        if word != skip and parsed.counts[word]:
            names, codes = parsed.state(word, element)
            links.attributes[attribute] = codes[elements]
            categories = tuple(names.tolist())
            links.columns[attribute] = Column(attribute, codes.dtype, (), categories, label=True)
