"""Sizes in bytes, written for people."""

MIB = 1 << 20


def describe_bytes(size: float) -> str:
    """Return, for example, `1.5 GiB`."""
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024:
            return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.1f} PiB"
