"""From what users name (files, folders, globs, URLs) to the files to read, in a fixed order."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum
from fnmatch import fnmatchcase
from typing import NamedTuple

from zvnumba.errors import InputError
from zvnumba.inputs.source import Context
from zvnumba.store.backends.backend import Backend, Forbidden
from zvnumba.store.backends.locate import is_url, open_backend


class FileType(Enum):
    """What can be read, each with its suffixes."""

    LAS = ("las", "laz")
    TEXT = ("csv", "tsv", "xyz", "pts", "txt", "asc", "xyzrgb")
    PARQUET = ("parquet", "pq")
    NPY = ("npy",)
    E57 = ("e57",)
    PTX = ("ptx",)
    PCD = ("pcd",)
    PLY = ("ply",)
    TRK = ("trk",)
    TCK = ("tck",)
    TRX = ("trx",)
    SWC = ("swc",)
    OBJ = ("obj",)
    STL = ("stl",)
    STORE = ()


SUFFIXES = {suffix: file_type for file_type in FileType for suffix in file_type.value}
_GZIPPED = (FileType.TEXT, FileType.PTX, FileType.SWC, FileType.OBJ, FileType.TRK, FileType.TCK)
_WHOLE_SUFFIX = re.compile(r"(?i)(\.copc)?\.[^.]+(\.gz)?$")
_WILDCARD = re.compile(r"[*?\[]")


@dataclass(frozen=True)
class Found:
    """One input: `key` in `backend`. `type` is None if unknown, and `size` for a folder."""

    backend: Backend
    key: str
    name: str
    type: FileType | None
    size: int | None = None


def find(locations: Iterable[str | os.PathLike[str] | Backend], context: Context) -> list[Found]:
    """Return the inputs in the order named; those of a folder or a glob sorted by path."""
    unique: dict[str, Found] = {}
    repeated = []
    for location in locations:
        for found in _expand(location, context):
            place = f"{found.backend.url}/{found.key}"
            place = os.path.realpath(place) if found.backend.is_local else place
            if unique.setdefault(place, found) is not found:
                repeated.append(found.name)
    if repeated:
        context.note(f"Named more than once, and read once: {listing(repeated)}.")
    return list(unique.values())


class FileName(NamedTuple):
    """`folder` ends with its slash. `suffix` is in lower case, and may be such as `.copc.laz`."""

    folder: str
    stem: str
    suffix: str


def split_name(name: str) -> FileName:
    """Split a file's path or URL."""
    folder, slash, file = name.replace(os.sep, "/").rstrip("/").rpartition("/")
    suffix = _WHOLE_SUFFIX.search(file)
    cut = suffix.start() if suffix else len(file)
    return FileName(folder + slash, file[:cut], file[cut:].lower())


def listing(names: list[str], most: int = 3) -> str:
    """Return the first few names, and the number of the rest."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def _expand(location: str | os.PathLike[str] | Backend, context: Context) -> list[Found]:
    whole = open_backend(location, context.storage_options)
    backend, key = whole.parent()
    name = whole.url if isinstance(location, Backend) else os.fsdecode(location)
    if name.startswith(("http://", "https://")):
        name = name.partition("?")[0]  # The query may be a signature.
    size, refusal = None, None
    try:
        size = backend.size(key) if key else None
    except Forbidden as error:  # The host's answer for the folder of a store, too.
        refusal = error
    if size is not None and (file_type := _type_of(key) or _sniff(backend, key)):
        return [Found(backend, key, name, file_type, size)]
    # A web server may answer for a folder with a listing of its own.
    if (size is None or not whole.can_list) and _is_store(whole):
        return [Found(backend, key, name, FileType.STORE)]
    if refusal:
        raise refusal
    if size is not None:
        suffixes = ", ".join(f".{suffix}" for suffix in sorted(SUFFIXES))
        raise InputError(f"{name}: unknown file type. These can be read: {suffixes}.")
    if whole.can_list:
        if _suffix(key) == "trx" and whole.size("header.json") is not None:
            return [Found(backend, key, name, FileType.TRX)]
        if os.path.isdir(whole.url) if whole.is_local else whole.children():
            return _pick(_below(whole, name), name, context)
        if _WILDCARD.search(name):
            return _pick(list(_matches(name, whole, context)), name, context)
    elif name.startswith(("http://", "https://")):
        raise InputError(f"{name} does not exist, or is a web page and not a file of data.")
    raise InputError(f"{name} does not exist.")


def _is_store(place: Backend) -> bool:
    try:
        return place.size("zarr.json") is not None or place.size(".zattrs") is not None
    except Forbidden:
        return False


def _below(folder: Backend, name: str) -> list[Found]:
    """List a folder, but for hidden files and the insides of stores and unzipped TRX files."""
    listed = folder.listing()
    sizes = {key: size for key, size in listed.sizes.items() if not re.search(r"(^|/)\.", key)}
    units: dict[str, FileType | None] = {}  # Folders that count as one entry.
    for key in sizes:
        parent, _, last = key.rpartition("/")
        if last == "zarr.json":
            units[parent] = None
        elif last == "header.json" and _suffix(parent) == "trx":
            units[parent] = FileType.TRX
    # Keys that cannot be read are listed with no type, so that the user hears of them.
    unreachable = [key for key in listed.unreachable if key and not key.endswith("/")]
    found = {key: Found(folder, key, _under(name, key), None) for key in unreachable}
    for key, size in sizes.items():
        parents = (key[:at] for at, letter in enumerate(key) if letter == "/")
        unit = next((parent for parent in parents if parent in units), None)
        if unit is None:
            found[key] = Found(folder, key, _under(name, key), _type_of(key), size)
        else:
            found[unit] = Found(folder, unit, _under(name, unit), units[unit])
    return [found[key] for key in sorted(found)]


def _matches(pattern: str, whole: Backend, context: Context) -> Iterator[Found]:
    if whole.is_local:
        local = whole.url if is_url(pattern) else os.path.expanduser(pattern)
        for path in sorted(glob.glob(local, recursive=True)):
            if not os.path.isdir(path):
                backend, key = open_backend(path).parent()
                yield Found(backend, key, path, _type_of(key), backend.size(key))
            elif "**" not in pattern:
                yield from _expand(path, context)
        return
    steps = pattern.split("/")
    first_wild = next(i for i, step in enumerate(steps) if _WILDCARD.search(step))
    fixed = max(first_wild, 3)  # "scheme:", "" and the bucket are never patterns.
    root = "/".join(steps[:fixed])
    for found in _below(open_backend(root, context.storage_options), root):
        if _fits(found.key.split("/"), steps[fixed:]):
            yield found


def _fits(steps: list[str], pattern: list[str]) -> bool:
    if not pattern or not steps:
        return not pattern
    if pattern[0] == "**":
        return _fits(steps, pattern[1:]) or _fits(steps[1:], pattern)
    return fnmatchcase(steps[0], pattern[0]) and _fits(steps[1:], pattern[1:])


def _pick(listed: list[Found], name: str, context: Context) -> list[Found]:
    """Set aside what lies beside the data: unknown types, and text that may be a note or a copy."""
    data = [found for found in listed if found.type]
    for lesser in (("txt",), ("asc", "xyzrgb")):
        data = [found for found in data if _suffix(found.key) not in lesser] or data
    if not data:
        among = f", only {listing([found.name for found in listed])}" if listed else ""
        raise InputError(f"{name} holds or matches no file of a type that can be read{among}.")
    kept = {id(found) for found in data}
    if ignored := [found for found in listed if id(found) not in kept]:
        kinds = Counter(_suffix(found.key) or "other" for found in ignored)
        counts = ", ".join(f"{count:,} {kind}" for kind, count in sorted(kinds.items()))
        context.note(f"Not taken as data ({counts}): {listing([f.name for f in ignored])}.")
    return data


def _under(folder: str, key: str) -> str:
    return f"{folder.rstrip('/')}/{key}"


def _suffix(key: str) -> str:
    return os.path.splitext(key)[1][1:].lower()


def _type_of(key: str) -> FileType | None:
    if _suffix(key) == "gz":
        file_type = SUFFIXES.get(_suffix(key[:-3]))
        return file_type if file_type in _GZIPPED else None
    return SUFFIXES.get(_suffix(key))


def _sniff(backend: Backend, key: str) -> FileType | None:
    """Know a scan by its signature, as download links often lack a suffix."""
    return FileType.LAS if backend.get(key, 0, 4) == b"LASF" else None
