"""Decide from their names what a table's columns are: positions, object ids or attributes.

Positions are taken only where one reading is possible; otherwise the candidates are listed.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

from zvnumba.errors import InputError, OptionError
from zvnumba.format.schema import COLOR, RGB, Axis, default_axes
from zvnumba.inputs.finding import listing
from zvnumba.inputs.source import Context
from zvnumba.inputs.tables.table import MAX_COLUMNS
from zvnumba.inputs.tables.values import words_of

_PLACE = "(?:pos|position|coord|coords|coordinate|loc|location|centroid|center|centre|utm)"
_GLUED = re.compile(f"({_PLACE})([xyz])|([xyz])({_PLACE})")
_NO_PLACE = re.compile(
    r"\b(n|normals?|norm|v|vel|velocity|speed|acc|accel|acceleration|scale|size|rot|rotation|dir"
    r"|direction|sigma|std|sd|var|err|error|uncertainty|precision|offset|delta|d|force|grad"
    r"|gradient|tangent|color|min|max|tex|texture)\b"
)
_VECTOR = re.compile(f"xyzt?|xy|points?|vertex|vertices|geometry|geom|{_PLACE}s?")
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[^\d()\[\]][^()\[\]]*[)\]]\s*$")
_MAP_AXES = {
    **dict.fromkeys(("easting", "eastings", "east"), ("map", "x")),
    **dict.fromkeys(("northing", "northings", "north"), ("map", "y")),
    **dict.fromkeys(("longitude", "lon", "long", "lng"), ("globe", "x")),
    **dict.fromkeys(("latitude", "lat"), ("globe", "y")),
}
_ELEVATIONS = ("z", "elevation", "elev", "altitude", "alt")
_TIMES = frozenset(("t", "time", "timestamp", "timepoint", "frame", "date", "datetime", "epoch"))
_CHANNEL = re.compile(r"(.+)\[(\w+)\]")


@dataclass(frozen=True)
class Roles:
    """`positions` are scalar columns, or one column of vectors. `columns` are all worth reading."""

    positions: tuple[str, ...]
    axes: tuple[Axis, ...]
    object_id: str | None
    columns: tuple[str, ...]


Shapes = Mapping[str, tuple[int, ...]]
"""The row shape of each column."""

Choose = Callable[[Shapes, str, Sequence[str] | None], Roles]
"""What a reader calls, as soon as it knows the columns: `all_columns`, or `assign_roles`."""


def all_columns(shapes: Shapes, name: str, default: Sequence[str] | None) -> Roles:
    """Keep every column of a table that holds no positions."""
    return Roles((), (), None, tuple(shapes))


def assign_roles(
    context: Context, shapes: Shapes, name: str, default: Sequence[str] | None
) -> Roles:
    """Give roles to the columns, and tell the user the choice.

    `default` are the position columns that the file type implies, if it does.
    """
    names = list(shapes)
    if context.position_columns:
        given = context.position_columns
        positions = tuple(find_column(n, names, name, "--position-columns") for n in given)
        if len(set(positions)) < len(positions):
            raise OptionError(f"--position-columns names a column twice: {','.join(given)}.")
    else:
        positions = tuple(default or _only_candidate(shapes, name))
        if default is None:
            context.note(f"{name}: positions are from {', '.join(positions)}.")
    wide = [column for column in positions if shapes[column]]
    ndim = shapes[wide[0]][0] if wide else len(positions)
    if ndim < 2 or (wide and len(positions) > 1):
        raise OptionError(
            f"{name}: positions need two or more columns of numbers, or one column of vectors, "
            f"not {','.join(positions)}."
        )
    owner = context.object_id and find_column(context.object_id, names, name, "--object-id")
    if owner and (owner in positions or shapes[owner]):
        raise OptionError(f"{name}: --object-id needs one value a row that is not a position.")
    groups = group_channels([n for n in names if n not in positions and n != owner])
    wanted = context.attributes
    if wanted is not None and set(wanted) <= set(groups):
        used = {*positions, owner, *(n for choice in wanted for n in groups[choice].values())}
        names = [column for column in names if column in used]
    return Roles(positions, _axes(positions, ndim), owner or None, tuple(names))


def column_named(wanted: str, names: Sequence[str]) -> str | None:
    """Return the column called `wanted`, in any case, or with that number, counting from 1."""
    wanted = str(wanted).strip()
    if wanted in names:
        return wanted
    alike = [column for column in names if column.casefold() == wanted.casefold()]
    if len(alike) == 1:
        return alike[0]
    number = wanted.removeprefix("column_")
    if number.isdecimal() and 1 <= int(number) <= len(names):
        return names[int(number) - 1]
    return None


def find_column(wanted: str, names: Sequence[str], name: str, option: str) -> str:
    """Return the column that `option` asks for, which the table `name` must have."""
    if (column := column_named(wanted, names)) is None:
        has = listing([*names], 40)
        raise OptionError(f"{option}: {name} has no column {wanted!r}. It has {has}.")
    return column


def group_channels(names: Sequence[str]) -> dict[str, dict[str, str]]:
    """Return each attribute's columns by channel name; a lone column has the channel "".

    Red, green and blue make `color`; `name[0]`, `name[1]`, ... make `name`.
    """
    member: dict[str, tuple[str, str]] = {}
    plain = {"".join(words_of(column)): column for column in reversed(names)}
    for stem, channels in product(("", "color", "colour", "diffuse"), (RGB, "rgb")):
        found = [plain.get(stem + channel) for channel in channels]
        if all(found) and COLOR not in names and not member:
            member = {str(n): (COLOR, channel) for n, channel in zip(found, RGB, strict=True)}
    indexed = defaultdict(list)
    for column in names:
        if match := _CHANNEL.fullmatch(column):
            indexed[match[1]].append((column, match[2]))
    for stem, pairs in indexed.items():
        taken = stem in names or (stem == COLOR and member)
        if not taken and not stem.endswith(" ") and (len(pairs) > 1 or pairs[0][1] == "0"):
            member.update({column: (stem, channel) for column, channel in pairs})
    groups: dict[str, dict[str, str]] = {}
    for column in names:
        group, channel = member.get(column, (column, ""))
        groups.setdefault(group, {})[channel] = column
    if set(groups.get(COLOR, ())) == set(RGB):
        groups[COLOR] = {channel: groups[COLOR][channel] for channel in RGB}
    return groups


def candidates(shapes: Shapes) -> list[tuple[str, ...]]:
    """Return every set of columns whose names say that they are positions."""
    families: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    found: list[tuple[str, ...]] = []
    plain = {}
    for column, shape in shapes.items():
        words = words_of(_UNIT.sub("", column))
        plain[column] = "".join(words)
        if shape:
            if len(shape) == 1 and 2 <= shape[0] <= 4 and _VECTOR.fullmatch(plain[column]):
                found.append((column,))
        elif place := _family_and_axis(words):
            families[place[0]][place[1]].append(column)
    for family, axes in families.items():
        extra = ("height", "h") if family.split(" ")[0] in ("map", "globe") else ()
        heights = axes["z"] or [c for c, word in plain.items() if word in _ELEVATIONS + extra]
        found += product(axes["x"], axes["y"], *([heights] if heights else []))
    return sorted(found, key=len, reverse=True)


def _family_and_axis(words: list[str]) -> tuple[str, str] | None:
    if len(words) == 1 and (glued := _GLUED.fullmatch(words[0])):
        words = [word for word in glued.groups() if word]
    for index, word in enumerate(words):
        rest = " ".join(words[:index] + words[index + 1 :])
        if _NO_PLACE.search(rest):
            continue
        if word in ("x", "y", "z"):
            return rest, word
        if word in _MAP_AXES:
            return f"{_MAP_AXES[word][0]} {rest}", _MAP_AXES[word][1]
    return None


def _only_candidate(shapes: Shapes, name: str) -> tuple[str, ...]:
    found = candidates(shapes)
    if len(found) == 1:
        return found[0]
    if not found:
        raise InputError(
            f"{name}: no columns are named like positions. Choose them with --position-columns "
            f"A,B,C from {listing(list(shapes), 40)}."
        )
    choices = "".join(f"\n  --position-columns {','.join(choice)}" for choice in found[:12])
    raise InputError(
        f"{name}: several sets of columns could be the positions. Choose one:{choices}"
    )


def _axes(positions: Sequence[str], ndim: int) -> tuple[Axis, ...]:
    """Name the axes x, y, z, in the order that the columns' own names give, and t for time."""
    words = [words_of(_UNIT.sub("", column)) for column in positions]
    if len(positions) < ndim:
        words = [[] for _ in range(ndim)]
    time = next((i for i, found in enumerate(words) if _TIMES.intersection(found)), None)
    letters = [(_family_and_axis(found) or ("", ""))[1] for found in words]
    if time is None and ndim == 4:
        time = letters.index("") if letters.count("") == 1 else 3
    if time is None or ndim < 3:
        time = ndim
    spatial = letters[:time] + letters[time + 1 :]
    named = all(spatial) and len(set(spatial)) == len(spatial)
    axes = [Axis(letter) for letter in spatial] if named else list(default_axes(len(spatial)))
    if time < ndim:
        axes.insert(time, Axis("t", "time"))
    return tuple(axes)


def unnamed_columns(count: int, context: Context, extras: Sequence[str] = ()) -> list[str]:
    """Name columns that have no header: x, y, z, then `extras`, then by number.

    If the user puts the positions elsewhere, all go by number.
    """
    names = [f"column_{number}" for number in range(1, count + 1)]
    chosen = [str(column).casefold() for column in context.position_columns or ()]
    usual = [(str(number), f"column_{number}", axis) for number, axis in enumerate("xyz", 1)]
    if all(column in spellings for column, spellings in zip(chosen, usual, strict=False)):
        known = [*"xyz"[: len(chosen) or 3], *(extras if len(chosen) in (0, 3) else ())]
        names[: len(known)] = known
    return names[:count]


def plain_columns(
    shape: tuple[int, ...], name: str, context: Context, choose: Choose
) -> tuple[list[str], list[str]]:
    """Return names for the columns of a plain array, and those that are its positions.

    Up to four columns are all axes; beyond that the first three are.
    """
    if len(shape) != 2 or not 2 <= shape[1] <= MAX_COLUMNS:
        raise InputError(
            f"{name} has shape {shape}; points are (N, 2), (N, 3) or up to {MAX_COLUMNS:,} wide, "
            "or a structured array with named fields."
        )
    names = unnamed_columns(shape[1], context)
    if shape[1] < 4 or context.position_columns or choose is all_columns:
        return names, names[:3]
    if shape[1] > 4 or context.object_id:
        context.note(f"{name}: positions are from the first three columns.")
        return names, names[:3]
    context.note(
        f"{name}: four columns make a time series, x, y, z, t. If the fourth is an attribute, "
        "give --position-columns 1,2,3."
    )
    return names, names
