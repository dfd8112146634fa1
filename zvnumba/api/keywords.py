"""What each keyword argument means, written once and added to the docstrings that `help` shows."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, get_args

F = TypeVar("F", bound=Callable[..., Any])

_WIDTH = 88

RUNNING = {
    "workers": "The number of cores to use. Default: all.",
    "memory": 'The memory to use in all, in bytes or as text such as "4GiB". Default: half of what '
    "the machine allows.",
    "scheduler": "The address of a dask.distributed scheduler. Default: the active Client, else "
    "threads.",
    "scratch": "A folder or URL for temporary data. Default: inside the store.",
    "storage_options": "Credentials, endpoint and other settings for a bucket or a web host.",
    "progress": "Show progress and notes on stderr.",
}

WRITING = {
    "overwrite": "Replace an existing store, once the new one is complete.",
    "dry_run": "Write nothing, and return the expected levels and the `plan`.",
    "attributes": "The names of the attributes to keep. Default: all.",
    "position_columns": "A table's coordinate columns, by name or number. Default: recognised by "
    "name.",
    "object_id": "The column that groups points into objects.",
    "edges": "A table of edges. The inputs are then the nodes of a graph.",
    "crs": 'The coordinate system, such as "EPSG:25832", or anything else that pyproj accepts. '
    "Nothing is reprojected.",
    "encoding": "The encoding of text tables. Default: recognised.",
    "skip_rows": "The lines to pass over at the top of each text table.",
    "skip_invalid": "Leave out points whose position is empty, NaN or infinite, instead of "
    "refusing the input.",
    "chunk_shape": "The size of a chunk: one number, or one per axis. Default: chosen from the "
    "data.",
    "bin_shape": "The size of a bin at level 0, which must divide the chunk. Default: chosen from "
    "the data.",
    "levels": "The number of coarse levels. Default: until one has at most 20,000 vertices.",
    "ratios": "Each coarse level's bin as a multiple of level 0's: one number, or one per axis. "
    "Default: 1, 2, 4 and so on.",
    "chunk_growth": "The factor by which chunks grow from level to level. Default: as the bins do.",
    "method": '"merge" (the default) averages the vertices in each bin; "thin" keeps some of the '
    "real ones.",
    "agg": 'How each named attribute is combined in a bin: "mean", "sum", "min", "max", "mode", '
    '"count" or "sample". Default: the mean of measurements and the mode of labels.',
    "sparsity": "The share of objects kept from level to level, or a list with a share for each "
    "level. Default: all are kept.",
    "sparsity_strategy": 'Which objects are kept: "random" (the default), "length", '
    '"spatial_coverage" or "attribute:NAME".',
    "seed": "The seed of the random choice of objects and vertices. Default: 0.",
    "cross_level": 'Links between levels: "none" (the default), "implicit" for links up to the '
    'coarser level, or "explicit" for both directions.',
    "cross_level_depth": "How many levels those links span; -1 is all. Default: 1.",
    "format_version": 'The format generation: "0.7", "0.9" (the default) or "0.10".',
    "object_index": 'The form of the object index: "standard" (the default), "packed" (0.7 only) '
    'or "identity".',
    "compressor": '"zstd", "lz4" or "none". Default: that of an existing store, else "zstd".',
    "shard": "How many chunks per axis share one file; True is 4, and False turns shards off. "
    "Default: as in an existing store, else shards only if files would be very many.",
    "dtype": "The type of positions. Any rounding is reported. Default: the input's.",
    "compact": "Snap LAS positions to a fine binary grid, so that they compress well. Export still "
    "recovers the LAS integers.",
    "draco": "Compress a mesh with Draco, with loss, to this many bits per coordinate; True is 14.",
} | RUNNING

ARRAYS = WRITING | {
    "attributes": "Vertex attributes by name: a row of numbers, or a text, for each vertex.",
    "link_attributes": "Attributes by name, with a row for each edge or face.",
    "object_ids": "The object of each vertex; for lines and paths, the id of each.",
    "object_attributes": "Attributes by name, with a row for each line or path; otherwise for each "
    "distinct id, ascending.",
    "fragment_attributes": "Attributes by name, with a row for each object; or as {chunk: a row "
    "for each fragment}, which needs `chunk_shape`.",
    "groups": "Lists of object ids: a sequence of them, or a mapping by name.",
    "group_attributes": "Attributes by name, with a row for each group.",
    "axes": "The names of the axes, or mappings with `name`, `unit` and `type`.",
    "offsets": "Where each path starts among flat positions, and where the last one ends.",
    "geometry": '"polyline" or "streamline".',
    "levels": "The number of coarse levels. Default: none, unless `ratios` is given.",
    "ratios": "Each coarse level's bin as a multiple of level 0's: one number, or one per axis.",
}

READING = {
    "level": "The level to read; 0 is the full resolution.",
    "bbox": "`(lo, hi)`; keeps the vertices with `lo <= p < hi` on every axis.",
    "polygon": "Keeps the vertices over it: corners, a GeoJSON geometry or file, or anything with "
    "`__geo_interface__`, in the store's x and y.",
    "near": "`(point, radius)`; keeps the vertices at most that far from the point.",
    "where": 'Keeps the vertices that meet a condition such as "intensity > 900 and z < 50".',
    "attributes": "The vertex attributes to read. Default: all.",
    "object_ids": "Keeps these objects: by id, by name, or as {object attribute: values}.",
    "groups": "Keeps the objects of these groups too, given by number or by name.",
    "whole": "Keeps all of each object that has a selected vertex.",
    "plain_text": "In CSV, put no apostrophe before text that a spreadsheet would run.",
    "overwrite": "Replace an existing file.",
} | RUNNING


def documented(meanings: Mapping[str, str], **own: str) -> Callable[[F], F]:
    """Return a decorator that lists a function's options at the end of its docstring.

    `own` describes those that `meanings` lacks, or that mean something else in this function.
    """

    def decorate(function: F) -> F:
        known, names = own | {**meanings} | own, option_names(function)  # `own` comes first.
        lines = [
            textwrap.fill(f"    {name}: {text}", _WIDTH, subsequent_indent=" " * 8)
            for name, text in known.items()
            if name in names
        ]
        function.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Options:", *lines])
        return function

    return decorate


def option_names(function: Callable[..., Any]) -> list[str]:
    """Return the arguments that have a default, and those that `**options` stands for."""
    names = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD:
            (options,) = get_args(parameter.annotation)
            names += list(options.__annotations__)
        elif parameter.default is not parameter.empty:
            names.append(parameter.name)
    return names
