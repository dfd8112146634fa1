"""Level 1: the nodes that a store needs exist and are of the right type."""

from zvnumba.format.schema import LINKED_GEOMETRIES, SOURCE_COUNT
from zvnumba.store.backends import overlap
from zvnumba.validate.subjects.claims import WORK_FOLDER, LevelClaims, RootClaims
from zvnumba.validate.subjects.nodes import Document
from zvnumba.validate.table import Severity, Verdict, Verdicts, check, judge
from zvnumba.validate.values import sequence, show

_FAMILIES = ("vertex_attributes", "fragment_attributes", "object_attributes", "links", "groups")


@check(1)
def store_finished(root: RootClaims) -> Verdicts:
    """The store is not one whose writing was interrupted or is still going on."""
    backend = root.nodes.backend
    if root.node.document.exists:
        yield judge(True, "the root, which is written last, is in place")
    elif backend.can_list and WORK_FOLDER in backend.children():
        fact = f"the store is unfinished: it has a {WORK_FOLDER}/ work folder and no root zarr.json"
        yield judge(False, fact, "run the command that was writing it again")


@check(1)
def root_zarr_json(root: RootClaims) -> Verdicts:
    """The root `zarr.json` declares a Zarr v3 group."""
    yield judge(root.node.type == "group", root.node.state, "a store's root must be a group")


@check(1)
def root_zattrs(root: RootClaims) -> Verdicts:
    """The root attributes hold the `zarr_vectors` block. Draft: `.zattrs` is valid JSON."""
    if root.draft:
        yield _zattrs(root, ".zattrs", root.zattrs, bool(root.block))
    elif root.zattrs.exists and root.zattrs.problem:
        yield judge(False, f".zattrs {root.zattrs.problem}")
    else:
        yield judge(root.block, f"root attributes {'hold' if root.block else 'lack'} zarr_vectors")


@check(1, "warning")
def root_metadata_json(root: RootClaims) -> Verdicts:
    """Draft only: `metadata.json` exists."""
    if root.draft:
        found = root.nodes.document("metadata.json").exists
        yield judge(found, f"metadata.json {'exists' if found else 'not found (recommended)'}")


@check(1)
def level_0_exists(root: RootClaims) -> Verdicts:
    """The level group `0/` exists."""
    found = 0 in root.present
    yield judge(found, f"0/ group {'exists' if found else 'not found'}")


@check(1, "warning")
def levels_listed(root: RootClaims) -> Verdicts:
    """Every level group is listed in the root. One that is not is left unchecked."""
    if not root.nodes.backend.can_list:
        yield judge(False, "this location cannot be listed", "only what metadata names is checked")
        return
    for index in root.present:
        if index not in root.levels:
            fact = f"{index}/ is not listed in multiscales, so it was not checked"
            yield judge(False, fact, "an interrupted coarsen leaves such a level")
    if root.levels:
        yield judge(True, f"levels {show(list(root.levels))}")


@check(1, "warning")
def side_geometries(root: RootClaims) -> Verdicts:
    """The store has no geometry added by `zarr_vectors.composite`, which is left unchecked."""
    if names := root.side_geometries:
        yield judge(False, f"{show(names)} is in arrays outside the format", "it was not checked")


@check(1)
def level_zarr_json(level: LevelClaims) -> Verdicts:
    """`N/zarr.json` declares a group."""
    yield judge(level.node.type == "group", level.node.state, "a level must be a group")


@check(1)
def level_zattrs(level: LevelClaims) -> Verdicts:
    """The level block has `level`, `vertex_count` and `arrays_present`. Draft: `N/.zattrs` is
    valid JSON with `level`, `bin_ratio` and `bin_shape`."""
    draft = level.root.draft
    name = f"{level.index}/.zattrs" if draft else level.block_key
    keys = ["bin_ratio", "bin_shape"] if draft else ["vertex_count", "arrays_present"]
    missing = [key for key in ["level", *keys] if level.block.get(key) is None]
    if draft:
        yield _zattrs(level.root, name, level.root.nodes.document(name), bool(level.block))
    elif not level.block:
        yield judge(False, f"the level's attributes lack {name}")
    if level.block and (missing or not draft):
        fact = f"lacks {', '.join(missing)}" if missing else "has the required keys"
        yield judge(not missing, f"{name} {fact}")


@check(1)
def vertices_array(level: LevelClaims) -> Verdicts:
    """`vertices` is an array (0.7: a group of blobs). An empty level shell only warns."""
    if level.is_shell:
        fact = "the level is an empty shell"
        yield judge(False, fact, "coarsen_level fills it", severity="warning")
    else:
        yield _node(level, "vertices", _data_type(level))


@check(1)
def vertex_fragments_array(level: LevelClaims) -> Verdicts:
    """`vertex_fragments` is an array (0.7: a group of blobs)."""
    if not level.is_shell:
        yield _node(level, "vertex_fragments", _data_type(level))


@check(1)
def object_index_array(level: LevelClaims) -> Verdicts:
    """`object_index` exists where there are objects, unless the convention is `identity`."""
    root = level.root
    exempt = ("point_cloud", "line") if root.draft else ("point_cloud",)
    needed = (
        any(name not in exempt for name in root.geometries)
        or "object_index" in sequence(level.block.get("arrays_present"))
        or (not root.draft and (level.has("object_attributes") or level.has("groups")))
    ) and root.block.get("object_index_convention") != "identity"
    if level.has("object_index") or (needed and not level.is_shell):
        yield _node(level, "object_index", None if root.draft else "group")


@check(1)
def edges_array(level: LevelClaims) -> Verdicts:
    """Graphs, skeletons and meshes have `links/0`; soft on coarse levels. Draft: so has every
    geometry but points."""
    root = level.root
    if level.has("links/0"):
        yield _node(level, "links/0", None if root.draft else "group")
    elif _needs_links(level):
        fact = f"{level.index}/links/0 not found"
        wanted = f"required for {root.geometries[-1]} type"
        severity: Severity = "soft" if level.index else "error"
        yield judge(False, fact, wanted, array="links/0", severity=severity)


@check(1)
def link_fragments_array(level: LevelClaims) -> Verdicts:
    """`link_fragments` exists where links lie within a chunk. Draft: wherever `links/0` must."""
    if level.root.draft:
        needed = _needs_links(level)
    elif level.is_gridded:
        # The array of links within a chunk is the one whose offsets are all zero.
        inner = (p for p in level.below("links/0") if not p.removeprefix("links/0/").strip("0._"))
        needed = any(level.meta(path).get("nonempty_chunks") for path in inner)
    else:
        needed = bool(level.below("links/0"))
    if needed or level.has("link_fragments"):
        yield _node(level, "link_fragments", _data_type(level))


@check(1)
def cross_chunk_links(level: LevelClaims) -> Verdicts:
    """Each `cross_chunk_links/<delta>` is a group (0.9 on: each `links/<delta>` is a group of
    arrays). Draft: paths, graphs and skeletons warn without one."""
    root = level.root
    if level.is_gridded:
        yield from (_node(level, path, "group") for path in level.link_families)
        yield from (_node(level, path, "array") for path in level.link_arrays)
        return
    for path in level.below("cross_chunk_links"):
        yield _node(level, path, None if root.draft else "group")
    spanning = {"polyline", "streamline", "graph", "skeleton"}.intersection(root.geometries)
    if root.draft and spanning and not level.has("cross_chunk_links"):
        # The draft's table makes this a warning, and its example, of streamlines, an error.
        severity: Severity = "error" if root.strict and "streamline" in spanning else "warning"
        fact = f"{level.index}/cross_chunk_links/ missing"
        yield judge(False, fact, f"required for {spanning.pop()} type", severity=severity)


@check(1)
def attributes_is_group(level: LevelClaims) -> Verdicts:
    """`vertex_attributes` (draft: `attributes`) is a group if present."""
    yield from _container(level, _attribute_folder(level))


@check(1)
def attributes_sub_arrays(level: LevelClaims) -> Verdicts:
    """Each vertex, fragment, object and group attribute is an array (0.7: a group of blobs)."""
    others = ("fragment_attributes", "object_attributes", "group_attributes")
    for folder in (_attribute_folder(level), *(() if level.root.draft else others)):
        paths = level.below(folder)
        overlap.gather(level.root.nodes.backend, level.child, paths)  # Each is fetched once.
        yield from (_node(level, path, _data_type(level)) for path in paths)


@check(1)
def object_attrs_is_group(level: LevelClaims) -> Verdicts:
    """`object_attributes` is a group if present."""
    yield from _container(level, "object_attributes")


@check(1)
def groupings_array(level: LevelClaims) -> Verdicts:
    """`groups` (draft: `groupings`) is an array (0.7: a group) if it or its attributes exist."""
    path = "groupings" if level.root.draft else "groups"
    if level.has(path) or (not level.root.draft and level.below("group_attributes")):
        yield _node(level, path, _data_type(level))


@check(1)
def arrays_present(level: LevelClaims) -> Verdicts:
    """The attribute, link and group families that `arrays_present` names exist. It warns if an
    attribute that zvnumba recorded is gone."""
    named = sequence(level.block.get("arrays_present"))
    for path in _FAMILIES:
        if path in named and not level.root.draft:
            found = level.has(path)
            fact = f"{path} is named and {'exists' if found else 'does not exist'}"
            yield judge(found, fact, array=path)
        for name in level.recorded("", path):
            if not level.has(f"{path}/{name}"):
                fact = "the level records this attribute, and it does not exist"
                yield judge(False, fact, array=f"{path}/{name}", severity="warning")


@check(1, "warning")
def attribute_names_consistent(level: LevelClaims) -> Verdicts:
    """A level has the vertex attributes of level 0, `source_count` aside."""
    yield from _same_names(level, _attribute_folder(level), "vertex")


@check(1, "warning")
def object_attr_names_consistent(level: LevelClaims) -> Verdicts:
    """A level has the object attributes of level 0."""
    yield from _same_names(level, "object_attributes", "object")


def _zattrs(root: RootClaims, name: str, document: Document, inline: bool) -> Verdict:
    if inline and not document.exists:
        severity: Severity = "error" if root.strict else "warning"
        return judge(False, f"{name} not found", "its keys are in zarr.json", severity=severity)
    return judge(not document.problem, f"{name} {document.problem or 'exists and is valid JSON'}")


def _data_type(level: LevelClaims) -> str:
    return "group" if level.root.vocabulary == "0.7" else "array"


def _attribute_folder(level: LevelClaims) -> str:
    return "attributes" if level.root.draft else "vertex_attributes"


def _needs_links(level: LevelClaims) -> bool:
    named = set(level.root.geometries)
    needing = named - {"point_cloud"} if level.root.draft else named & set(LINKED_GEOMETRIES)
    return bool(needing) and not level.is_shell


def _node(level: LevelClaims, path: str, wanted: str | None) -> Verdict:
    """Judge the type of a node. Where `wanted` is None either type will do."""
    node = level.child(path)
    passed = node.type == wanted if wanted else node.type is not None
    return judge(passed, node.state, f"a Zarr {wanted or 'node'} is required here", array=path)


def _container(level: LevelClaims, path: str) -> Verdicts:
    if not level.has(path):
        return
    if level.root.vocabulary == "0.7" and not level.child(path).document.exists:
        yield judge(True, f"{level.index}/{path}/ is a bare folder, as 0.7 allows")
    else:
        yield _node(level, path, "group")


def _same_names(level: LevelClaims, folder: str, kind: str) -> Verdicts:
    base = level.root.levels.get(0)
    if base is None or base is level or level.is_shell:
        return
    here, there = (
        {path.rpartition("/")[2] for path in each.below(folder)} - {SOURCE_COUNT}
        for each in (level, base)
    )
    if here == there:
        yield judge(True, f"the same {kind} attributes as level 0")
    for names, verb in ((there - here, "lacks"), (here - there, "adds")):
        if names:
            yield judge(False, f"against level 0, this level {verb} {show(sorted(names))}")
