"""Sizes, as messages give them."""


def in_units(size_bytes: float) -> str:
    for unit in "bytes", "kB", "MB", "GB", "TB":
        if size_bytes < 999.5:
            return f"{size_bytes:.3g} {unit}"
        size_bytes /= 1000
    return f"{size_bytes:,.1f} PB"
