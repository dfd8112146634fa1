"""The members of a TRX folder or zip file, as byte ranges that workers can read."""

import hashlib
import struct
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from zvnumba.errors import InputError
from zvnumba.inputs.source import Context
from zvnumba.store.backends.backend import Backend

_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeDecodeError)
_LOCAL_HEADER = struct.Struct("<4s22xHH")


@dataclass(frozen=True)
class Member:
    """`size` bytes from byte `start` of `key`."""

    backend: Backend
    key: str
    start: int
    size: int


def list_members(
    backend: Backend, key: str, name: str, context: Context
) -> tuple[dict[str, Member], str]:
    """Return the members by their path below header.json, and a fingerprint of them all.

    Compressed members are inflated into scratch space, since they cannot be read by range.
    """
    folder = backend.child(key) if key else backend
    if backend.can_list and backend.children(key):
        files = sorted(folder.walk())
        members = {path: Member(folder, path, 0, size) for path, size in files}
        stamp = _digest(folder.url, [(path, folder.stamp(path)) for path, _ in files])
    else:
        stamp = _digest(backend.url, key, backend.stamp(key))
        members = _zip_members(backend, key, name, stamp, context)
    visible = {
        path: member
        for path, member in members.items()
        if not any(part.startswith((".", "__MACOSX")) for part in path.split("/"))
    }
    headers = [path for path in visible if path.rpartition("/")[2] == "header.json"]
    if not headers:
        raise InputError(f"{name} is not a TRX file: it holds no header.json.")
    top = min(headers, key=len).removesuffix("header.json")
    return {path.removeprefix(top): member for path, member in visible.items()}, stamp


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _zip_members(
    backend: Backend, key: str, name: str, stamp: str, context: Context
) -> dict[str, Member]:
    try:
        with backend.open(key) as file, zipfile.ZipFile(file) as archive:
            entries = [entry for entry in archive.infolist() if not entry.is_dir()]
    except _ZIP_ERRORS as error:
        raise InputError(
            f"{name} is truncated, or is not a TRX file: it has no zip directory ({error})."
        ) from error
    members, packed = {}, []
    for number, entry in enumerate(entries):
        path = entry.filename.replace("\\", "/").removeprefix("./")
        if entry.flag_bits & 1:
            raise InputError(f"{name}: {path} is encrypted.")
        if entry.compress_type == zipfile.ZIP_STORED:
            members[path] = Member(backend, key, _start(backend, key, name, entry), entry.file_size)
        else:
            members[path] = Member(context.scratch, f"{stamp}/{number}", 0, entry.file_size)
            packed.append((entry.filename, members[path]))
    if packed:
        context.map(f"Inflating {name}", partial(_inflate, backend, key, name), packed)
    return members


def _start(backend: Backend, key: str, name: str, entry: zipfile.ZipInfo) -> int:
    """Return where a member's bytes start: its own header may be longer than the directory's."""
    raw = backend.get(key, max(entry.header_offset, 0), _LOCAL_HEADER.size) or b""
    magic, name_bytes, extra_bytes = _LOCAL_HEADER.unpack(raw.ljust(_LOCAL_HEADER.size))
    start = entry.header_offset + _LOCAL_HEADER.size + name_bytes + extra_bytes
    if magic != b"PK\3\4" or start + entry.file_size > (backend.size(key) or 0):
        raise InputError(f"{name} is damaged: {entry.filename} is not where its directory says.")
    return start


def _inflate(backend: Backend, key: str, name: str, item: tuple[str, Member]) -> None:
    path, target = item

    def parts() -> Iterator[bytes]:
        try:
            with backend.open(key) as file, zipfile.ZipFile(file) as zipped, zipped.open(path) as f:
                yield from iter(partial(f.read, 1 << 22), b"")
        except _ZIP_ERRORS as error:
            raise InputError(f"{name} is damaged: {path} cannot be inflated ({error}).") from error

    if target.backend.size(target.key) != target.size:
        target.backend.put_parts(target.key, parts())
