"""The program of a process that decodes LAZ chunks for one thread of its parent.

Run as a script with `-I -S`, so it imports nothing of this package and starts in milliseconds.
Its arguments are the folder that holds lazrs and the descriptor of a file that both processes
map. It ends when its input does, and so never outlives the parent.
"""

import marshal
import mmap
import sys

Request = tuple[bytes, list[tuple[int, int]], int, int]
"""The LASzip record; for each chunk, the points to decode and its length in bytes; the bytes of
all those points; and the layers to decode."""


def decode(shared: memoryview, request: Request) -> str | None:
    """Decode the chunks at the start of `shared` into the bytes that follow them.

    Returns what went wrong, or None.
    """
    import lazrs

    vlr, table, size, layers = request
    selection = lazrs.DecompressionSelection(layers)
    packed = sum(length for _, length in table)
    try:
        lazrs.decompress_points_with_chunk_table(
            shared[:packed], vlr, shared[packed : packed + size], table, selection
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
            capacity, request = marshal.load(sys.stdin.buffer)
        except EOFError:
            return
        if capacity != len(shared):
            shared = memoryview(mmap.mmap(descriptor, capacity))
        answer = decode(shared, request)


if __name__ == "__main__":
    _serve(sys.argv[1], int(sys.argv[2]))
