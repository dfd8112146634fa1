"""Export vertices as CSV whose text stays text in a spreadsheet, and which reads back exactly."""

import codecs

from zvnumba.errors import require
from zvnumba.export.arrow import record_batches, schema_of
from zvnumba.export.flat import Flat
from zvnumba.export.request import ExportRequest
from zvnumba.inputs.text.spreadsheet import protect

csv = require("pyarrow.csv", "tables", "Writing CSV")


def write(request: ExportRequest) -> int:
    flat = Flat(request)
    schema = schema_of(flat, for_text=True)
    spell = str if request.plain_text else protect
    titles = [spell(column.name) for column in flat.columns]
    words = {c.name: [str(word) for word in c.categories or ()] for c in flat.columns}
    if guarded := [name for name, texts in words.items() if any(spell(t) != t for t in texts)]:
        request.note(
            f"Text in {', '.join(guarded)} that a spreadsheet would run, or take for a number or "
            "a date, starts with an apostrophe. --plain-text leaves that out."
        )
    for column in flat.columns:
        if column.ticks:
            request.note(f"{column.name!r} is written as the integers of {column.ticks}.")
    if request.schema.crs:
        request.note("CSV cannot hold the coordinate system.")
    count = 0
    with request.path.open("wb") as file:
        is_ascii = all("".join(texts).isascii() for texts in (titles, *words.values()))
        if not is_ascii and not request.plain_text:
            file.write(codecs.BOM_UTF8)  # Without it Excel assumes a legacy code page.
        file.write(",".join(map(_quoted, titles)).encode() + b"\n")
        options = csv.WriteOptions(include_header=False, batch_size=1 << 14)
        with csv.CSVWriter(file, schema, write_options=options) as writer:
            for batch in record_batches(flat, schema, spell, nan_is_absent=True):
                writer.write_batch(batch)
                count += len(batch)
    return count


def _quoted(title: str) -> str:
    return title if title.isidentifier() else '"{}"'.format(title.replace('"', '""'))
