"""Fit the colours of `preview` to a sample of a store, and describe them for the page."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zvnumba.errors import StoreError
from zvnumba.preview import colors
from zvnumba.preview.page import ramp_ticks
from zvnumba.preview.palette import RAMP
from zvnumba.preview.scene import Scene
from zvnumba.view.tile import as_batch, as_scene, concatenate
from zvnumba.view.tree import Fields, Tree

UNLISTED = 0xFFFF
"""The class of a vertex that has no row in the legend."""


@dataclass(frozen=True)
class Scheme:
    """One choice of colour: what tiles must read for it, and how they are painted."""

    fields: Fields
    coloring: colors.Coloring

    def legend(self) -> dict[str, Any]:
        """Describe the scale. Classes are not listed here: they come with the tiles."""
        legend = self.coloring.legend
        if self.coloring.classes is not None:
            legend = replace(legend, swatches=(), remark="")
        return {
            "title": legend.title,
            "remark": legend.remark,
            "swatches": [{"color": color, "name": name} for color, name in legend.swatches],
            "ramp": RAMP[::15].tolist() if legend.ramp else [],
            "ticks": ramp_ticks(legend),
        }

    def classes(self, scene: Scene) -> tuple[list[dict[str, Any]], np.ndarray]:
        """Return the classes in a scene, and as uint16 each vertex's place among them."""
        classes = self.coloring.classes
        if classes is None:
            return [], np.empty(0, np.uint16)
        values, places = np.unique(classes.values(scene), return_inverse=True)
        values = values[np.isfinite(values)]
        if len(values) > colors.MOST_NAMED_CLASSES:
            return [], np.empty(0, np.uint16)
        listed = []
        for value in values.tolist():
            name, color = classes.describe(int(value))
            listed.append({"value": str(int(value)), "name": name, "color": color})
        return listed, np.where(places < len(values), places, UNLISTED).astype(np.uint16)


def fit_scheme(tree: Tree, color: str) -> Scheme:
    """Fit the scale that `color` names, or refuse it."""
    schema = tree.base.schema
    names = tuple(colors.columns_for(schema, color))
    fields = Fields(names, colors.needs_objects(tree.base, color))
    scene = _sample(tree, fields)
    if not len(scene.positions):
        return Scheme(Fields(), colors.fit(schema, "plain", scene))
    return Scheme(fields, colors.fit(schema, color, scene))


def _sample(tree: Tree, fields: Fields) -> Scene:
    """Return a first tile, for its breadth, with rows of level 0, whose values are no means."""
    fine = tree.sample(0, fields.names)
    address = tree.first_tile()
    if address is None:
        return fine
    try:
        first = tree.layout(address, fields).content.scene
    except StoreError:
        return fine  # The page reports the damage when it asks for that tile.
    if first.attributes.keys() != fine.attributes.keys() or not len(first.positions):
        return fine
    if first.links is not None or first.object_ids is not None:
        return first
    if len(fine.positions) == tree.base.meta.vertex_count:
        return fine
    return as_scene(concatenate([as_batch(first), as_batch(fine)]))
