"""STL files, binary or text. Corners at exactly the same position become one vertex.

Facet normals are the link attribute `normal`. Each solid of a text file is an object.
"""

from functools import partial

import numpy as np

from zvkernels.shapes import weld
from zvnumba.errors import InputError
from zvnumba.inputs.arrays.geometry import linked
from zvnumba.inputs.arrays.links import links_from
from zvnumba.inputs.linked.loaded import check_finite, check_fits
from zvnumba.inputs.source import Context, Source
from zvnumba.inputs.text.words import Words, decoded, keyword, split
from zvnumba.store.backends.backend import Backend

_HEADER_BYTES = 84
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_BYTES_PER_FACET = 250
_BYTES_PER_TEXT_BYTE = 2
_FOLLOWS = ("facet", "outer", "vertex", "vertex", "vertex", "endloop", "endfacet")
_CYCLE = np.array([keyword(word) for word in _FOLLOWS])


def open(backend: Backend, key: str, name: str, context: Context) -> Source:
    """Load an STL file as a mesh."""
    size, head = backend.size(key) or 0, backend.get(key, 0, 512) or b""
    promised = int.from_bytes(head[80:_HEADER_BYTES], "little")
    # A binary header may start with "solid" too, so the size decides first.
    if size != _HEADER_BYTES + promised * _FACET.itemsize and _is_text(head):
        check_fits(context, name, _BYTES_PER_TEXT_BYTE * size)
        return _text(backend, key, name, context)
    held = (size - _HEADER_BYTES) // _FACET.itemsize
    if held < promised or size < _HEADER_BYTES:
        raise InputError(
            f"{name} is truncated, or is not an STL file: it holds {max(held, 0):,} whole facets"
            + (f", but its header promises {promised:,}." if held >= 0 else " and no header.")
        )
    if held > promised:
        raise InputError(f"{name} is damaged: it holds {held:,} facets but counts {promised:,}.")
    check_fits(context, name, _BYTES_PER_FACET * held)
    facets = np.empty(held, _FACET)
    if held and backend.read_into(key, _HEADER_BYTES, facets.view(np.uint8)) < facets.nbytes:
        raise InputError(f"{name} changed while it was being read.")
    corners = facets["corners"].reshape(-1, 3)
    if not context.skip_invalid:
        check_finite(corners, lambda corner: f"{name}, facet {corner // 3}")
    attributes = {"normal": facets["normal"].copy()}
    if facets["attribute"].any():
        attributes["flags"] = facets["attribute"].copy()
    numbers, firsts = weld(_keys(corners))
    links = links_from(numbers.reshape(-1, 3), attributes, "face", name)
    return linked(corners[firsts], links, "mesh", name=name)


def _is_text(head: bytes) -> bool:
    """Binary STL has a NUL in the top byte of its facet count or soon after; UTF-16 is marked."""
    if head.startswith((b"\xff\xfe", b"\xfe\xff")) or head[:10].replace(b"\0", b"") == b"solid":
        head = head.replace(b"\0", b"") if b"\0" in head[:4] else head
    return b"\0" not in head and b"solid" in head.lower()


def _keys(corners: np.ndarray) -> np.ndarray:
    """Return the bits of positions, after adding 0 so that -0.0 and 0.0 are one."""
    return (corners + corners.dtype.type(0)).view(np.uint32)


def _text(backend: Backend, key: str, name: str, context: Context) -> Source:
    corners, normals, solids, names, notes = [], [], [], list[str](), list[str]()
    seen, last = 0, keyword("solid")
    for words in split(decoded(backend, key, name, notes), name):
        kinds = words.keywords(words.firsts)
        starts = np.flatnonzero(kinds == keyword("solid"))
        inside = np.flatnonzero((kinds != keyword("solid")) & (kinds != keyword("endsolid")))
        steps = (seen + np.arange(len(inside))) % len(_CYCLE)
        if (astray := kinds[inside] != _CYCLE[steps]).any():
            expected = _FOLLOWS[steps[astray.argmax()]]
            raise words.wrong(words.firsts[inside[astray.argmax()]], f"should be {expected!r}")
        facets, vertices = inside[steps == 0], inside[(steps >= 2) & (steps <= 4)]
        normals.append(_triples(words, facets, 2))
        corners.append(_triples(words, vertices, 1))
        if not context.skip_invalid:
            check_finite(corners[-1], partial(_place, words, vertices))
        solids.append((len(names) + np.searchsorted(starts, facets)).astype(np.uint32))
        names += map(words.rest, starts.tolist())
        seen, last = seen + len(inside), kinds[-1] if len(kinds) else last
    if seen % len(_CYCLE) or last != keyword("endsolid"):
        raise InputError(
            f"{name} is truncated: it stops after {seen // len(_CYCLE):,} facets, "
            "without 'endsolid'."
        )
    for note in notes:
        context.note(note)
    positions, owners = np.concatenate(corners), np.concatenate(solids).repeat(3)
    numbers, firsts = weld(np.column_stack([_keys(positions), owners]))
    used, ids = np.unique(owners[firsts], return_inverse=True)
    labels = np.array(["", *names])[used]
    return linked(
        positions[firsts],
        links_from(numbers.reshape(-1, 3), {"normal": np.concatenate(normals)}, "face", name),
        "mesh",
        object_ids=ids,
        object_attributes={"name": labels} if any(names) else {},
        name=name,
    )


def _place(words: Words, lines: np.ndarray, row: int) -> str:
    return words.where(lines[row])


def _triples(words: Words, lines: np.ndarray, skip: int) -> np.ndarray:
    """Return the three numbers that follow the first `skip` words of `lines`."""
    if (odd := words.sizes[lines] != skip + 3).any():
        line = lines[odd.argmax()]
        raise InputError(f"{words.where(line)}: expected 3 numbers, not {words.rest(line)[:80]!r}.")
    return words.floats(words.firsts[lines, None] + np.arange(skip, skip + 3))
