"""A level as a lazy Dask data frame, with a partition for each run of chunks."""

from functools import partial
from typing import Any

import numpy as np

from zvnumba.errors import require
from zvnumba.query.points import Query, fill, pick
from zvnumba.query.text import category_codes

_PARTITION_ROWS = 2_000_000


def lazy_frame(query: Query) -> Any:
    """Return the frame without reading a cell. Dask reads only the columns that a task needs."""
    require("pandas", "tables", "A data frame")
    frames = require("dask.dataframe", "tables", "A data frame")
    level = query.level
    per_chunk = max(level.meta.vertex_count // max(len(level.chunks), 1), 1)
    step = max(_PARTITION_ROWS // per_chunk, 1)
    slots = query.slots.tolist()
    runs = [tuple(slots[start : start + step]) for start in range(0, len(slots), step)]
