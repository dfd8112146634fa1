"""Open a PLY file: as a mesh if it has faces, else as points."""

from zvnumba.inputs.ply.header import read_header
from zvnumba.inputs.ply.vertices import vertex_source
from zvnumba.inputs.source import Context, Source
from zvnumba.store.backends.backend import Backend


def open(backend: Backend, key: str, name: str, context: Context) -> Source:
    header = read_header(backend, key, name)
    if any(element.name == "face" and element.count for element in header.elements):
        from zvnumba.inputs.ply.mesh import mesh_source

        source = mesh_source(backend, key, name, context, header)
    else:
        source = vertex_source(backend, key, name, context, header)
    for element in header.elements:
        if element.count and element.name not in ("vertex", "face"):
            context.note(f"{name}: the element {element.name!r} ({element.count:,}) is left out.")
    return source
