"""Level 2: what each array declares is well formed and agrees with the arrays beside it."""

from typing import Any

from zvnumba.format.links import signed
from zvnumba.validate.subjects.claims import LevelClaims
from zvnumba.validate.table import Verdict, Verdicts, check, judge
from zvnumba.validate.values import is_count, sequence, show, stated

_FLOATS = ("float16", "float32", "float64")
_INTEGERS = tuple(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))
_ROW_ARRAYS = {
    None: ("offsets",),
    "vlen_manifests_v1": ("manifests",),
    "vlen_manifests_v2": ("manifests", "object_ids"),
    "dense_manifests_v1": ("manifest_spans", "object_ids"),
}


@check(2)
def vertices_dtype(level: LevelClaims) -> Verdicts:
    """The `dtype` of `vertices` is a float or an integer. Other than `float32`, it warns."""
    if level.child("vertices").type:
        value = _dtype(level, "vertices")
        fact = stated("dtype", value)
        if value in _FLOATS or (value in _INTEGERS and not level.root.draft):
            wanted = "accepted, though float32 is usual"
            yield judge(value == "float32", fact, wanted, array="vertices", severity="warning")
        else:
            yield judge(False, fact, "not a type for positions", array="vertices")


@check(2)
def vertices_shape_dims(level: LevelClaims) -> Verdicts:
    """`vertices` has a dimension per coordinate of a chunk key. Draft: its last dimension is
    `spatial_dims`."""
    node = level.child("vertices")
    if node.type == "array" and level.key_rank:
        shape = sequence(node.document.content.get("shape"))
        if level.root.draft:
            passed, wanted = shape[-1:] == [level.key_rank], f"must end in {level.key_rank}"
        else:
            passed, wanted = len(shape) == level.key_rank, f"needs {level.key_rank} dimensions"
        yield judge(passed, stated("shape", shape), wanted, array="vertices")


@check(2)
def vertex_fragments_dtype(level: LevelClaims) -> Verdicts:
    """`vertex_fragments` is tagged as such, with the encoding `fragment_index_v1`."""
    yield from _fragment_tags(level, "vertex_fragments")


@check(2)
def link_fragments_dtype(level: LevelClaims) -> Verdicts:
    """The same for `link_fragments`. Soft for a 0.7 group with no attributes."""
    yield from _fragment_tags(level, "link_fragments")


@check(2)
def nonempty_chunks_present(level: LevelClaims) -> Verdicts:
    """From 0.9 every cell array has `nonempty_chunks`. It only warns if presence is deferred."""
    if not level.is_gridded:
        return
    marks = (level.block.get("presence"), level.node.attributes.get("zarr_vectors_presence"))
    for path in level.cell_arrays:
        if level.child(path).type != "array":
            continue
        if isinstance(level.meta(path).get("nonempty_chunks"), list):
            yield judge(True, f"{path} lists its chunks")
        elif "deferred" in marks:
            fact = "presence is deferred, so cells are found by listing"
            yield judge(False, fact, array=path, severity="warning")
        else:
            yield judge(False, "nonempty_chunks missing", "readers find no cell", array=path)


@check(2)
def links_dtype(level: LevelClaims) -> Verdicts:
    """Links have an integer `dtype`. `int64` warns when strict, and in the draft."""
    picky = level.root.strict or level.root.draft
    wide = []
    for path in _usable(level, level.link_arrays):
        value = _dtype(level, path)
        if picky and value == "int64":
            wide.append(path)
        else:
            yield judge(value in _INTEGERS, stated("dtype", value), "not an integer", array=path)
    if wide:
        fact = 'dtype = "int64"'
        yield judge(False, fact, "a narrower type would do", array=wide[0], severity="warning")


@check(2)
def links_link_width(level: LevelClaims) -> Verdicts:
    """`link_width` is at least 1 (draft: 2), and the same throughout a family."""
    least = 2 if level.root.draft else 1
    for path in _link_nodes(level):
        value = level.meta(path).get("link_width")
        family = level.meta("/".join(path.split("/")[:2])).get("link_width")
        wanted = f"the family's is {family}" if is_count(value, least) else f"the least is {least}"
        passed = is_count(value, least) and (value == family or not is_count(family, least))
        yield judge(passed, stated("link_width", value), wanted, array=path)


@check(2)
def links_level_delta(level: LevelClaims) -> Verdicts:
    """`level_delta` equals the `<delta>` in the path of the links."""
    yield from (_same_delta(level, path) for path in _link_nodes(level))


@check(2)
def obj_index_meta(level: LevelClaims) -> Verdicts:
    """`object_index` is tagged as such, with `num_objects`, `sid_ndim` and a known `layout`. Soft
    for a skeleton whose index and `vertex_count` were never filled in."""
    if not level.child("object_index").type:
        return
    if level.is_unindexed:
        yield judge(False, "the index was never filled in", array="object_index", severity="soft")
        return
    meta, tag = level.meta("object_index"), level.tag("object_index")
    count, layout = meta.get("num_objects"), meta.get("layout")
    known = not level.is_gridded if layout is None else layout in list(_ROW_ARRAYS)
    path = "object_index"
    yield judge(is_count(count), stated("num_objects", count), "must be a count", array=path)
    yield judge(tag == "object_index", stated("tag", tag), 'must be "object_index"', array=path)
    yield judge(known, stated("layout", layout), "not a known layout", array=path)
    yield _key_rank(level, "object_index")


@check(2)
def obj_index_offsets_len(level: LevelClaims) -> Verdicts:
    """The index's `manifests`, `manifest_spans`, `object_ids` or `offsets` have a row an object."""
    meta = level.meta("object_index")
    count, layout = meta.get("num_objects"), meta.get("layout")
    if not is_count(count) or layout not in list(_ROW_ARRAYS):
        return
    for name in _ROW_ARRAYS[layout]:
        path = f"object_index/{name}"
        node = level.child(path)
        if node.type != "array":
            if count:
                yield judge(False, node.state, "the object index needs this array", array=path)
            continue
        shape, dtype = (node.document.content.get(key) for key in ("shape", "data_type"))
        blob = name == "offsets" and not level.root.draft and dtype == "uint8"
        passed = sequence(shape)[:1] == [8 * count if blob else count]
        yield judge(
            passed, f"{name} has shape {show(shape)}", f"num_objects is {count}", array=path
        )
        if name == "offsets" and not blob and dtype != "int64":
            yield judge(False, stated("data_type", dtype), "must be int64", array=path)


@check(2)
def ccl_meta(level: LevelClaims) -> Verdicts:
    """Cross-chunk links declare `num_links`, `sid_ndim` and `level_delta`. From 0.9 the link
    family does, and `num_links` is optional."""
    families = level.link_families if level.is_gridded else level.below("cross_chunk_links")
    for path in _usable(level, families):
        count = level.meta(path).get("num_links")
        if level.root.vocabulary == "0.7" and count is None and not level.below(path):
            continue
        if level.is_gridded and not level.below(path) and not level.meta(path).get("sid_ndim"):
            continue
        yield _key_rank(level, path)
        yield _same_delta(level, path)
        if count is not None or not level.is_gridded:
            yield judge(is_count(count), stated("num_links", count), "must be a count", array=path)


@check(2)
def ccl_attr_num_links(level: LevelClaims) -> Verdicts:
    """An attribute of cross-chunk links (from 0.9: of any links) has their `num_links`."""
    prefix = "" if level.is_gridded else "cross_chunk_"
    for name in level.below(f"{prefix}link_attributes"):
        for path in level.below(name):
            links = f"{prefix}links/{path.rpartition('/')[2]}"
            own, theirs = (level.meta(each).get("num_links") for each in (path, links))
            unstated = level.is_gridded and level.has(links) and None in (own, theirs)
            if not unstated:
                wanted = f"{links} has {stated('num_links', theirs)}"
                passed = is_count(own) and own == theirs
                yield judge(passed, stated("num_links", own), wanted, array=path)


def _usable(level: LevelClaims, paths: list[str]) -> list[str]:
    """Leave out the nodes whose absence or damage level 1 reports."""
    return [path for path in paths if level.child(path).type]


def _link_nodes(level: LevelClaims) -> list[str]:
    return _usable(level, list(dict.fromkeys([*level.link_families, *level.link_arrays])))


def _dtype(level: LevelClaims, path: str) -> Any:
    declared = level.meta(path).get("dtype")
    if not level.root.draft:
        return declared
    stored = level.child(path).document.content.get("data_type")
    if path == "vertices":
        return stored or declared
    return declared or stored


def _fragment_tags(level: LevelClaims, path: str) -> Verdicts:
    if level.child(path).type:
        tag, encoding = level.tag(path), level.meta(path).get("encoding")
        fact = (
            f"{stated('kind' if level.is_10 else 'zv_array', tag)}, {stated('encoding', encoding)}"
        )
        passed = tag == path and encoding == "fragment_index_v1"
        # zarr-vectors 0.2.0 gives this one group no attributes at all.
        bare = path == "link_fragments" and level.root.vocabulary == "0.7" and not level.meta(path)
        wanted = f'must be "{path}" and "fragment_index_v1"'
        yield judge(passed, fact, wanted, array=path, severity="soft" if bare else None)


def _same_delta(level: LevelClaims, path: str) -> Verdict:
    value = level.meta(path).get("level_delta")
    passed = type(value) is int and signed(value) == path.split("/")[1]
    return judge(passed, stated("level_delta", value), "must match the path", array=path)


def _key_rank(level: LevelClaims, path: str) -> Verdict:
    value = level.meta(path).get("sid_ndim")
    passed = is_count(value, 1) and (level.root.draft or level.key_rank in (None, value))
    wanted = f"chunk keys have {level.key_rank} coordinates"
    return judge(passed, stated("sid_ndim", value), wanted, array=path)
