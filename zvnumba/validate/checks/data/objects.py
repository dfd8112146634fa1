"""Level 3: manifests name fragments that exist, and the tables about objects and groups fit."""

from math import prod

import numpy as np

from zvnumba.format.metadata import chunk_key
from zvnumba.format.schema import Chunk
from zvnumba.validate.findings import attempt
from zvnumba.validate.report import counted
from zvnumba.validate.subjects.levels import FRAGMENTS
from zvnumba.validate.subjects.objects import (
    INDEX,
    Groups,
    ManifestBlock,
    ObjectAttribute,
    ObjectTotal,
)
from zvnumba.validate.table import Severity, Verdicts, check, judge
from zvnumba.validate.values import stated


@check(3)
def object_ids_valid(total: ObjectTotal) -> Verdicts:
    """The object index opens, its ids are distinct, and they ascend under `object_ids_sorted`."""
    if total.ids is None:
        yield judge(False, str(total.fault), array=INDEX)
        return
    yield judge(True, counted(len(total.ids), "object"))
    folder, path = total.level.reader.folder, f"{INDEX}/object_ids"
    block = folder.block(INDEX)
    listed = total.level.reader.objects.layout not in (None, "vlen_manifests_v1")
    if listed and len(total.ids) and block and block.raw.get("object_ids_sorted"):
        passed = folder.node(path) is None or np.array_equal(folder.array(path).read(), total.ids)
        fact = "object_ids_sorted = true"
        yield judge(passed, fact, "the ids do not ascend", array=path)


@check(3)
def manifests_decode(block: ManifestBlock) -> Verdicts:
    """Each manifest decodes, to its last byte."""
    fact = block.fault or f"the manifests of {counted(len(block.span), 'object')} decode"
    yield judge(not block.fault, fact, array=block.path)


@check(3)
def manifest_fragments_exist(block: ManifestBlock) -> Verdicts:
    """Each block of a manifest names fragments that its chunk has."""
    if (manifests := block.manifests) is None:
        return
    wrong = np.flatnonzero(block.places < 0)
    if not len(wrong):
        yield judge(True, f"{counted(len(block.places), 'reference')} to fragments that exist")
        return
    row = block.span.start + int(np.searchsorted(manifests.offsets, wrong[0], "right")) - 1
    chunk: Chunk = tuple(manifests.chunks[wrong[0]].tolist())
    fact = (
        f"object {block.index.level.reader.object_ids()[row]} names fragment "
        f"{manifests.fragments[wrong[0]]} of chunk {chunk_key(chunk)}, which does not exist "
        f"({len(wrong):,} in all)"
    )
    yield judge(False, fact, array=block.path, chunk=chunk)


@check(3, "soft")
def fragments_referenced(total: ObjectTotal) -> Verdicts:
    """Manifests name each chunk at least as often as it has fragments with vertices. An error
    unless the level holds points, which can be read without their objects."""
    if not total.whole or not total.level.reader.objects.exist:
        return
    severity: Severity | None = None if total.level.root.geometries == ("point_cloud",) else "error"
    chunks = total.counts.chunks
    for chunk, found in zip(sorted(chunks), total.references.tolist(), strict=True):
        filled = chunks[chunk].filled_fragments
        fact = f"{counted(filled, 'fragment')} with vertices, and manifests name {found:,}"
        yield judge(found >= filled, fact, array=FRAGMENTS, chunk=chunk, severity=severity)


@check(3)
def object_counts_true(total: ObjectTotal) -> Verdicts:
    """The index's `num_present` and the level's `object_count` count the non-empty manifests."""
    block = total.level.reader.folder.block(INDEX) if total.whole else None
    if block is None:
        return
    claims = {"num_present": block.raw.get("num_present")}
    claims["object_count"] = total.level.meta.object_count
    for key, value in claims.items():
        if value is not None:
            wanted = f"{total.present_count:,} manifests are not empty"
            yield judge(value == total.present_count, stated(key, value), wanted, array=INDEX)


@check(3)
def object_attribute_rows(attribute: ObjectAttribute) -> Verdicts:
    """Each object attribute decodes, to a row for each object. In 0.7 it may end sooner, where its
    `shape` says."""
    reader, path = attribute.level.reader, f"object_attributes/{attribute.name}"
    values, fault = attempt(reader.objects.attribute, attribute.name)
    if values is None:
        yield judge(False, str(fault), array=path)
        return
    yield judge(True, f"{attribute.name} has {counted(len(values), 'row')}")
    block = reader.folder.block(path) if reader.folder.has_blobs else None
    if block is not None and "shape" in block:
        shape, size = block.integers("shape"), reader.folder.array(f"{path}/data").shape[0]
        passed = size == prod(shape) * values.dtype.itemsize
        yield judge(passed, f"{size:,} bytes", stated("shape", shape), array=path)


@check(3)
def groups_valid(subject: Groups) -> Verdicts:
    """Groups decode and hold ids that the index has, and their attributes have a row for each."""
    reader = subject.level.reader
    groups, fault = attempt(reader.groups)
    if groups is None:
        yield judge(False, str(fault), array="groups")
        return
    members = np.concatenate([np.zeros(0, np.int64), *groups])
    unknown = np.flatnonzero(~np.isin(members, reader.object_ids()))
    fact = counted(len(groups), "group")
    if len(unknown):
        number = np.searchsorted(np.cumsum(list(map(len, groups))), unknown[0], "right")
        fact = f"group {number} holds the object {members[unknown[0]]}, which does not exist"
    yield judge(not len(unknown), fact, array="groups")
    tables, fault = attempt(reader.group_attributes)
    if fault:
        yield judge(False, fault, array="group_attributes")
    for name, values in (tables or {}).items():
        fact = f"{counted(len(values), 'row')} for {counted(len(groups), 'group')}"
        yield judge(len(values) == len(groups), fact, array=f"group_attributes/{name}")
