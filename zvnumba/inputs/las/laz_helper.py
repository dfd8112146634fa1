"""The program of a process that decodes LAZ chunks for one thread of its parent.

Run as a script with `-I -S`, so it imports nothing of this package and starts in milliseconds.
Its arguments are the folder that holds lazrs and the descriptor of a file that both processes
map. It ends when its input does, and so never outlives the parent.
"""

import marshal
import mmap
import sys

Entry = tuple[int, int]
"""Points to decode from a chunk, and the chunk's length in bytes."""


def decode(shared: memoryview, vlr: bytes, table: list[Entry], size: int) -> str | None:
    """Decode the chunks at the start of `shared` into the `size` bytes that follow them.

    Returns what went wrong, or None.
    """
    import lazrs

    packed = sum(length for _, length in table)
    try:
        lazrs.decompress_points_with_chunk_table(
            shared[:packed], vlr, shared[packed : packed + size], table
        )
    except BaseException as error:
        if not is_lazrs_failure(error):
            raise
        return str(error) or "no cause given"
    return None


def is_lazrs_failure(error: BaseException) -> bool:
    """Tell an error of lazrs, or a Rust panic, whose class cannot be imported, from the rest."""
    return type(error).__name__ in ("LazrsError", "PanicException")


def _serve(library: str, descriptor: int) -> None:
    sys.path.append(library)
    __import__("lazrs")  # Fail before greeting the parent, which then decodes by itself.
    shared = memoryview(b"")
    answer = None
    while True:
        marshal.dump(answer, sys.stdout.buffer)
        sys.stdout.buffer.flush()
        try:
            capacity, *request = marshal.load(sys.stdin.buffer)
        except EOFError:
            return
        if capacity != len(shared):
            shared = memoryview(mmap.mmap(descriptor, capacity))
        answer = decode(shared, *request)


if __name__ == "__main__":
    _serve(sys.argv[1], int(sys.argv[2]))
