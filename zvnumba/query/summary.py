"""Describe a store from its metadata: as plain JSON, as text and as HTML."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from html import escape
from textwrap import wrap
from typing import Any

from zvnumba.format.schema import LINKED_GEOMETRIES, Column, Ticks
from zvnumba.format.sources import listed_sources
from zvnumba.sizes import describe_bytes
from zvnumba.store.read.reader import LevelReader, StoreReader

_WIDTH = 100
_SOURCES_SHOWN = 20


def crs_name(crs: dict[str, Any] | None) -> str | None:
    """Return a coordinate system's name and code; other writers' need not be PROJJSON."""
    if not crs:
        return None
    if isinstance(crs.get("source_crs"), dict):
        return crs_name(crs["source_crs"])
    named = crs.get("id")
    code = f"{named.get('authority')}:{named.get('code')}" if isinstance(named, dict) else named
    name = crs.get("name")
    return f"{name} ({code})" if name and code else str(name or code or crs)[:200]


def summarize(store: StoreReader, *, sizes: bool = True) -> dict[str, Any]:
    """Return what `zvnumba info --json` prints. Only `sizes` need the files to be listed."""
    root = store.root
    levels = [store.level(index) for index in store.level_indices]
    described = [_level(level, sizes and store.backend.can_list) for level in levels]
    sizes_known = all(level["bytes"] is not None for level in described)
    return {
        "store": store.backend.url,
        "geometry": root.geometry,
        "generation": root.generation,
        "format_version": root.version,
        "crs": crs_name(root.crs),
        "axes": [{"name": axis.name, "type": axis.type, "unit": axis.unit} for axis in root.axes],
        "bounds": [list(corner) for corner in root.bounds],
        "coordinate_offset": root.coordinate_offset and list(root.coordinate_offset),
        **_contents(levels[0] if levels else None),
        "sources": [
            {"name": entry.name, "vertex_count": entry.vertex_count}
            for entry in listed_sources(root)
        ],
        "levels": described,
        "bytes": sum(level["bytes"] for level in described) if sizes_known else None,
    }


def _contents(level: LevelReader | None) -> dict[str, Any]:
    if level is None:
        return {"dtype": None, "attributes": []}
    family = level.link_family() if level.root.geometry in LINKED_GEOMETRIES else None
    return {
        "dtype": level.schema.dtype.name,
        "attributes": _columns(level.schema.columns),
        "fragment_attributes": _columns(level.fragment_columns),
        "link_attributes": _columns(family.columns if family else ()),
        "object_attributes": list(level.objects.attribute_names),
        "group_count": len(level.groups()),
    }


def _columns(columns: Iterable[Column]) -> list[dict[str, Any]]:
    return [
        {
            "name": column.name,
            "dtype": column.dtype.name,
            "shape": list(column.shape),
            "categories": None if column.categories is None else len(column.categories),
            **({"ticks": asdict(column.ticks)} if column.ticks else {}),
        }
        for column in columns
    ]


def _level(level: LevelReader, sized: bool) -> dict[str, Any]:
    meta = level.meta
    return {
        "level": meta.index,
        "vertex_count": meta.vertex_count,
        "object_count": _object_count(level),
        "link_count": link_count(level),
        "chunk_count": len(level.chunks) if meta.chunk_count is None else meta.chunk_count,
        "bin_shape": list(meta.bin_shape),
        "chunk_shape": list(meta.chunk_shape),
        "bytes": level.backend.bytes_below(str(meta.index)) if sized else None,
    }


def _object_count(level: LevelReader) -> int | None:
    """Return the objects that are present, or as many as another writer's index has rows."""
    if not level.objects.exist:
        return None
    block = level.folder.block("object_index")
    with level.folder.at("object_index"):
        present = block.integer("num_present", None) if block else None
    known = present if level.meta.object_count is None else level.meta.object_count
    return level.objects.stored_rows if known is None else int(known)


def link_count(level: LevelReader) -> int | None:
    """Return the edges or faces of a level, if they are all stored and the store counts them."""
    root = level.root
    if root.geometry not in LINKED_GEOMETRIES or root.links_convention != "explicit":
        return None
    block = None if level.is_draco else level.folder.block("links/0")
    with level.folder.at("links/0"):
        return block.integer("num_links", None) if block else None


def _facts(summary: dict[str, Any]) -> list[tuple[str, list[str]]]:
    """Return the headings of the description, each with its lines."""
    facts = [
        ("Geometry", [", ".join(filter(None, (summary["geometry"], summary["dtype"])))]),
        ("Format", [summary["format_version"] or summary["generation"]]),
        ("CRS", [summary["crs"] or "none"]),
        (
            "Bounds",
            [
                f"{axis['name']}  {low:.10g} to {high:.10g} {axis['unit'] or ''}".rstrip()
                for axis, low, high in zip(summary["axes"], *summary["bounds"], strict=True)
            ],
        ),
    ]
    listed = {
        "Offset": [f"{value:.10g}" for value in summary["coordinate_offset"] or ()],
        "Attributes": [*map(_typed, summary["attributes"])] or ["none"],
        "Of fragments": [*map(_typed, summary.get("fragment_attributes", ()))],
        "Of links": [*map(_typed, summary.get("link_attributes", ()))],
        "Of objects": summary.get("object_attributes", []),
        "Groups": [f"{count:,}"] if (count := summary.get("group_count")) else [],
        "Sources": _source_names(summary["sources"]),
        "Size": [describe_bytes(size)] if (size := summary["bytes"]) is not None else [],
    }
    for heading, items in listed.items():
        # An item stays on one line.
        text = ", ".join(item.replace(" ", "\0") for item in items)
        lines = wrap(text, _WIDTH - 14, break_long_words=False, break_on_hyphens=False)
        if lines:
            facts.append((heading, [line.replace("\0", " ") for line in lines]))
    return facts


def _source_names(sources: Sequence[dict[str, Any]]) -> list[str]:
    """Return the latest sources; `--json` has them all."""
    names = [f"{entry['name']} ({entry['vertex_count']:,})" for entry in sources[-_SOURCES_SHOWN:]]
    earlier = len(sources) - len(names)
    return [f"{earlier:,} earlier ones", *names] if earlier else names


def _typed(column: dict[str, Any]) -> str:
    if "ticks" in column:
        return f"{column['name']} ({Ticks(**column['ticks'])})"
    if column["categories"] is not None:
        return f"{column['name']} ({column['categories']:,} categories)"
    return f"{column['name']} ({column['dtype']}{''.join(f' x {n}' for n in column['shape'])})"


def _table(summary: dict[str, Any]) -> list[list[str]]:
    """Return the table of levels, headings first, without the columns that none has."""

    def shape(sizes: Sequence[float]) -> str:
        return " x ".join(f"{size:.6g}" for size in sizes)

    forms: dict[str, tuple[str, Any]] = {
        "Level": ("level", str),
        "Vertices": ("vertex_count", "{:,}".format),
        "Faces" if summary["geometry"] == "mesh" else "Links": ("link_count", "{:,}".format),
        "Objects": ("object_count", "{:,}".format),
        "Chunks": ("chunk_count", "{:,}".format),
        "Bin": ("bin_shape", shape),
        "Chunk": ("chunk_shape", shape),
        "Size": ("bytes", describe_bytes),
    }
    levels = summary["levels"]
    columns = [
        [heading, *("-" if level[key] is None else form(level[key]) for level in levels)]
        for heading, (key, form) in forms.items()
        if any(level[key] is not None for level in levels)
    ]
    return [list(row) for row in zip(*columns, strict=True)]


def as_text(summary: dict[str, Any]) -> str:
    """Return a summary as `zvnumba info` prints it."""
    lines = [summary["store"]]
    for heading, values in _facts(summary):
        lines += [f"{'' if at else heading:<14}{value}" for at, value in enumerate(values)]
    rows = _table(summary)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    return "\n".join([*lines, "", *(table or ["No levels."])])


def as_html(summary: dict[str, Any]) -> str:
    """Return a summary for a notebook."""
    left = ' style="text-align:left"'
    facts = "".join(
        f"<tr><th{left}>{heading}</th><td{left}>{'<br>'.join(map(escape, lines))}</td></tr>"
        for heading, lines in _facts(summary)
    )
    levels = ""
    for at, row in enumerate(_table(summary)):
        tag = "td" if at else "th"
        levels += f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in row)}</tr>"
    return f"<b>{escape(summary['store'])}</b><table>{facts}</table><table>{levels}</table>"
