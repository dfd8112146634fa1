"""Export vertices as Parquet, every value in its own type."""

import json

from zvnumba.errors import require
from zvnumba.export.arrow import record_batches, schema_of
from zvnumba.export.flat import Flat
from zvnumba.export.request import ExportRequest
from zvnumba.inputs.tables.arrow import OWN_METADATA, pa

pq = require("pyarrow.parquet", "tables", "Writing Parquet")

_GROUP_BYTES = 1 << 25
_GROUP_ROWS = 1 << 20


def write(request: ExportRequest) -> int:
    flat = Flat(request)
    described = {"positions": flat.axes, "crs": request.schema.crs}
    schema = schema_of(flat, for_text=False).with_metadata({OWN_METADATA: json.dumps(described)})
    # Measurements rarely repeat, so a dictionary of them would only be built and thrown away.
    repeating = [column.name for column in flat.columns if column.dtype.kind != "f"]
    count = rows = size = 0
    held = []
    with pq.ParquetWriter(
        request.path, schema, compression="zstd", use_dictionary=repeating, write_page_checksum=True
    ) as writer:
        for batch in record_batches(flat, schema):
            held.append(batch)
            count, rows, size = count + len(batch), rows + len(batch), size + batch.nbytes
            if rows >= _GROUP_ROWS or size >= _GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(held), row_group_size=rows)
                held, rows, size = [], 0, 0
        if held:
            writer.write_table(pa.Table.from_batches(held), row_group_size=rows)
    return count
