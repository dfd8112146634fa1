"""Open geometry files without the engine, and make small ones."""

import json
import zipfile

import nibabel as nib
import numpy as np

from zvnumba.inputs.opening import open_inputs
from zvnumba.store.backends.locate import open_backend


class Lender:
    """A `Context` that runs everything in place and collects the notes."""

    storage_options = position_columns = object_id = attributes = encoding = None
    skip_rows, skip_invalid = 0, False
    memory = 1 << 30

    def __init__(self, folder, **settings):
        self.scratch, self.notes = open_backend(folder / "scratch"), []
        self.__dict__.update(settings)

    def map(self, label, function, items):
        return [function(item) for item in items]

    def note(self, message):
        self.notes.append(message)


class Loaded:
    """All that an input holds."""

    def __init__(self, inputs, folder, edges=None, **settings):
        context = Lender(folder, **settings)
        self.source = open_inputs(inputs, context, edges=edges, attributes=context.attributes)
        batch = self.source.read(0, self.source.count)
        self.positions, self.attributes, self.ids = (
            batch.positions,
            batch.attributes,
            batch.object_ids,
        )
        self.schema, self.notes = self.source.schema, " ".join(context.notes)
        self.links, self.objects = self.source.links(), self.source.objects()

    def link_text(self, name):
        return [self.links.columns[name].categories[code] for code in self.links.attributes[name]]


OBLIQUE = np.array(
    [[-1.21, 0.11, 0.07, 90.3], [0.09, 1.3, -0.2, -126.7], [0.05, 0.17, 1.9, -72.1], [0, 0, 0, 1]]
)


def random_tracts(count, longest=60, seed=0):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, longest, count)
    return [
        (rng.uniform(-60, 60, 3) + rng.normal(0, 1, (n, 3)).cumsum(0)).astype("f4") for n in lengths
    ]


def save_trk(path, tracts, **data):
    header = {
        "voxel_to_rasmm": OBLIQUE,
        "voxel_sizes": (1.2, 1.3, 1.9),
        "dimensions": (145, 174, 90),
        "voxel_order": "LPS",
    }
    tractogram = nib.streamlines.Tractogram(tracts, affine_to_rasmm=np.eye(4), **data)
    nib.streamlines.save(tractogram, path, header=header if path.suffix == ".trk" else None)
    return path


def trx_members(tracts):
    offsets = np.cumsum([0, *map(len, tracts)]).astype("<u4")
    header = {
        "DIMENSIONS": [145, 174, 90],
        "VOXEL_TO_RASMM": OBLIQUE.tolist(),
        "NB_VERTICES": int(offsets[-1]),
        "NB_STREAMLINES": len(tracts),
    }
    return {
        "header.json": json.dumps(header).encode(),
        "positions.3.float32": np.concatenate(tracts).astype("<f4").tobytes(),
        "offsets.uint32": offsets.tobytes(),
    }


def save_zip(path, members, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def raw_trx(path):
    """Return a TRX file's header and its arrays by path without width and dtype."""
    with zipfile.ZipFile(path) as archive:
        arrays = {}
        for name in archive.namelist():
            stem, *width, dtype = name.split(".")
            if dtype != "json":
                values = np.frombuffer(archive.read(name), dtype.replace("bit", "bool"))
                arrays[stem.strip()] = values.reshape(-1, *map(int, width))
        return json.loads(archive.read("header.json")), arrays


def as_set(positions, rows):
    """Return links as sorted rows of coordinates, which do not depend on the order of vertices."""
    flat = positions[rows].reshape(len(rows), rows.shape[1] * positions.shape[1])
    return flat[np.lexsort(flat.T)]


def by_position(positions, rows, values):
    """Return `values`, a row per link, in the order of `as_set`."""
    return values[np.lexsort(positions[rows].reshape(len(rows), -1).T)]
