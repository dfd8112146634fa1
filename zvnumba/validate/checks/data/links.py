"""Level 3: links are filed where they belong, end at vertices that exist, and are all counted."""

from collections.abc import Iterator

import numpy as np

from zvnumba.format import fragments
from zvnumba.format.metadata import chunk_key
from zvnumba.format.schema import Chunk
from zvnumba.validate.findings import attempt
from zvnumba.validate.report import counted
from zvnumba.validate.subjects.chunks import rows_in_no_fragment
from zvnumba.validate.subjects.links import (
    LINK_FRAGMENTS,
    CrossingLinks,
    Family,
    LinkArray,
    LinkData,
    LinkTotal,
    decoded_size,
)
from zvnumba.validate.table import Verdict, Verdicts, check, judge, judge_cell
from zvnumba.validate.values import show, stated


@check(3)
def link_offsets_valid(array: LinkArray) -> Verdicts:
    """From 0.9 the name of an array of links spells its `offsets`, one per endpoint but the first.
    In an undirected canonical family they ascend from zero."""
    (offsets, fault), declared = array.offsets, array.family.links
    if not array.suffix:
        return
    if offsets is None:
        yield judge(False, str(fault), array=array.path)
        return
    value = array.block.raw.get("offsets")
    same = value is None or value == [list(offset) for offset in offsets]
    yield judge(same, stated("offsets", value), "must match the path", array=array.path)
    if not (declared.delta or declared.directed or declared.duplicate):
        ends = [(0,) * declared.rank, *offsets]
        fact = f"endpoints at {show(ends)}"
        yield judge(ends == sorted(ends), fact, "canonical links ascend", array=array.path)


@check(3)
def link_perm_flag(array: LinkArray) -> Verdicts:
    """`has_perm` is set on the arrays whose links have been sorted, and on no other."""
    value, offsets = array.block.raw.get("has_perm"), array.offsets.value
    if value is not None and offsets is not None:
        wanted = array.family.links.has_perm(offsets)
        fact = stated("has_perm", value)
        yield judge(value is wanted, fact, f"the family needs {show(wanted)}", array=array.path)


@check(3)
def links_decode(data: LinkData) -> Verdicts:
    """Each cell of links decodes to whole rows, with valid permutations."""
    yield judge_cell(data.fault, data.array.path, data.chunk)


@check(3)
def link_endpoints_exist(data: LinkData) -> Verdicts:
    """Each endpoint of a link is a row of a chunk that exists, at its own level."""
    if data.rows is None or not len(data.rows):
        return
    ends = data.family.links.endpoints(data.chunk, data.offsets)
    fact = ""
    for rows, chunk, limits in zip(data.rows.T, ends, data.family.ends, strict=True):
        if limits is not None and not 0 <= rows.max() < limits.sizes.get(chunk, 0):
            fact = fact or _dangling(int(rows.argmax()), chunk, rows.max())
    yield judge_cell(fact, data.array.path, data.chunk)


@check(3)
def cross_chunk_endpoints_exist(blob: CrossingLinks) -> Verdicts:
    """The same for the blobs under 0.7's `cross_chunk_links`, which must decode."""
    if blob.records is None:
        yield judge(False, str(blob.fault), array=blob.path)
        return
    for end, limits in zip(blob.records.transpose(1, 0, 2), blob.family.ends, strict=True):
        if not limits:
            continue
        wrong = np.flatnonzero(limits.locate(end[:, :-1], end[:, -1]) < 0)
        if len(wrong):
            *chunk, row = end[wrong[0]].tolist()
            fact = _dangling(blob.span.start + int(wrong[0]), tuple(chunk), row)
            yield judge_cell(f"{fact} ({len(wrong):,} in all)", blob.path, tuple(chunk))
            return
    yield judge(True, f"{counted(len(blob.span), 'link')} of {blob.family.path} end at vertices")


@check(3)
def link_fragments_decode(data: LinkData) -> Verdicts:
    """Links within a chunk have a cell of `link_fragments` that covers them and names no other."""
    if LINK_FRAGMENTS not in data.batches or data.rows is None:
        return
    payload, fault = attempt(data.batches[LINK_FRAGMENTS].read, data.chunk)
    if payload is not None:
        index, fault = attempt(fragments.decode, payload, data.count)
        if index is not None:
            count, row = rows_in_no_fragment(index, data.count)
            if count:
                fault = f"in no fragment: {counted(count, 'link')}, the first is {row}"
    elif data.count and not fault:
        fault = f"the chunk has {counted(data.count, 'link')} and no fragment index for them"
    yield judge_cell(fault, LINK_FRAGMENTS, data.chunk)


@check(3)
def link_counts_true(total: LinkTotal) -> Verdicts:
    """A family's `num_links` and `num_physical_records` are what its cells, or its blob, hold."""
    family = total.family
    if family.is_blob:
        count, fault = attempt(family.blob_links)
        yield judge(not fault, fault or f"num_links = {count}", array=f"{family.path}/data")
        return
    for key, found in (("num_links", total.links), ("num_physical_records", total.records)):
        if (value := family.block.get(key)) is not None and found is not None:
            wanted = f"the cells hold {found:,}"
            yield judge(value == found, stated(key, value), wanted, array=family.path)


@check(3)
def link_attributes_paired(total: LinkTotal) -> Verdicts:
    """A link attribute has an array for each array of links, and no other. In 0.7 it is soft that
    links across chunks lack an attribute which those within have."""
    family, level = total.family, total.family.level
    if family.is_blob:
        yield from _blob_attributes(family)
        return
    if level.root.generation == "0.7":
        return
    filled = {array.suffix for array in family.arrays if level.chunks(array.path)}
    known = {array.suffix for array in family.arrays}
    for folder in family.attributes:
        own = {path[len(folder) :] for path in level.below(folder) if level.chunks(path)}
        if filled <= own <= known:
            yield judge(True, f"{folder} has the arrays of {family.path}")
        for suffix in sorted(filled - own):
            yield judge(False, f"no values for {family.path}{suffix}", array=folder + suffix)
        for suffix in sorted(own - known):
            yield judge(False, f"{family.path}{suffix} does not exist", array=folder + suffix)


def _blob_attributes(family: Family) -> Iterator[Verdict]:
    count = attempt(family.blob_links).value
    if not count:
        return
    for path in family.attributes:
        size, fault = attempt(decoded_size, family.level, f"{path}/data")
        fact = fault or f"{size:,} bytes for {counted(count, 'link')}"
        yield judge(size and not size % count, fact, array=path)
    for path in family.level.below("link_attributes"):
        if path.endswith(family.path[family.path.index("/") :]):
            found = f"cross_chunk_{path}" in family.attributes
            fact = f"links across chunks {'have' if found else 'lack'} this attribute"
            yield judge(found, fact, array=path, severity="soft")


def _dangling(link: int, chunk: Chunk, row: int) -> str:
    return f"link {link} names row {row} of chunk {chunk_key(chunk)}, which does not exist"
