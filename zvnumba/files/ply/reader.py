"""Open a PLY file: as a mesh if it has faces, else as points."""

from zvnumba.files.ply.header import read_header
from zvnumba.files.ply.vertices import vertex_source
from zvnumba.files.source import Context, Source
from zvnumba.store.backend import Backend


def open(backend: Backend, key: str, name: str, context: Context) -> Source:
    header = read_header(backend, key, name)
    if any(element.name == "face" and element.count for element in header.elements):
        from zvnumba.files.ply.mesh import mesh_source

        return mesh_source(backend, key, name, context, header)
    for element in header.elements:
        if element.count and element.name != "vertex":
            context.note(f"{name}: the element {element.name!r} ({element.count:,}) is left out.")
    return vertex_source(backend, key, name, context, header)
