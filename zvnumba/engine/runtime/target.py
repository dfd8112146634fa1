"""Where a job writes."""

from collections.abc import Sequence
from dataclasses import dataclass

from zvnumba.format.metadata import Root
from zvnumba.format.schema import LINKED_GEOMETRIES
from zvnumba.format.specs import with_specs
from zvnumba.store.backends.backend import Backend
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.write.writer import LevelWriter
from zvnumba.store.zarr_v3.codecs import Encoding


@dataclass(frozen=True)
class Target:
    """The store in the making. Its root is written last, so `backend` does not hold it yet."""

    backend: Backend
    root: Root
    encoding: Encoding

    def writer(self, index: int, chunk_shape: Sequence[float]) -> LevelWriter:
        return LevelWriter(self.backend, self.root, index, tuple(chunk_shape), self.encoding)


def declare_attributes(root: Root, base: LevelReader) -> Root:
    """Return `root` with the `attribute_specs` of its stored level 0."""
    family = base.link_family() if root.geometry in LINKED_GEOMETRIES else None
    of_links = family.columns if family else ()
    return with_specs(root, base.schema.columns, of_links, base.object_attributes(slice(0)))
