"""Level 2: the store opens as it would for a reader."""

import struct

from zvnumba.format import fragments
from zvnumba.validate.subjects.levels import FRAGMENTS, FragmentCell, Opening
from zvnumba.validate.table import Verdicts, check, judge, judge_cell

_MAGIC_AND_VERSION = struct.Struct("<IH")


@check(2)
def metadata_readable(opening: Opening) -> Verdicts:
    """The root and each level, family of links and cell array can be opened: its fields are well
    formed, and it uses no unsupported version or feature. If not, its data goes unchecked."""
    yield judge(not opening.fault, opening.fault or "opens", array=opening.array)


@check(2)
def vertex_fragments_blob_magic(cell: FragmentCell) -> Verdicts:
    """Each fragment index starts with the magic `0x5A564647` and the version 1."""
    data, fault = cell.payload
    if data is not None and len(data):
        size = _MAGIC_AND_VERSION.size
        found = _MAGIC_AND_VERSION.unpack(data[:size].tobytes().ljust(size, b"\0"))
        if found != (fragments.MAGIC, fragments.VERSION):
            fault = f"the index starts with the magic {found[0]:#010x} and the version {found[1]}"
    if data is not None or fault:
        yield judge_cell(fault, FRAGMENTS, cell.chunk)
