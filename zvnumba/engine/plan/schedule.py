"""From the options of a pyramid to its steps."""

from zvnumba.engine.aggregate import method, rules
from zvnumba.engine.options import Options
from zvnumba.engine.plan import steps
from zvnumba.errors import OptionError
from zvnumba.format.metadata import Root
from zvnumba.format.schema import LINKED_GEOMETRIES, Schema


def check_pyramid_options(options: Options, schema: Schema) -> None:
    """Refuse the options of a pyramid that do not suit these vertices."""
    if schema.geometry not in LINKED_GEOMETRIES:  # There, a name may be a link attribute's.
        rules.check_names(schema.columns, options.agg)
    if not schema.has_objects and min(options.sparsity or (1,)) < 1:
        raise OptionError(
            "A sparsity below 1 drops whole objects, and a point cloud without object ids has none."
        )
    rules.rules_for(schema.columns, options.agg)
    method.check(options, schema.geometry)
    steps.full_ratios(options.ratios or (), schema.ndim)


def schedule_for(options: Options, root: Root) -> steps.Schedule:
    grid = steps.Grid(root.chunk_shape, root.bin_shape)
    return steps.schedule(grid, root.bounds, options.levels, options.ratios, options.chunk_growth)
