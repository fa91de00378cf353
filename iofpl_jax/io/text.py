"""List and split files, as any editor or operating system saves them."""

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import PathLike, opened

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be", "cp1252"]


def read_lines(path: PathLike) -> list[tuple[int, str]]:
    """The stripped lines with their numbers, without blank lines and lines that start with #."""
    from charset_normalizer import from_bytes  # Slow to import.

    with opened(path) as stream:
        text = from_bytes(stream.read(), cp_isolation=_ENCODINGS).best()
    if text is None:
        raise InputError(f"{path} is not text in a known encoding. Save it as UTF-8.")
    lines = (line.strip("\ufeff\x1a").strip() for line in str(text).splitlines())
    return [(number, line) for number, line in enumerate(lines, start=1) if line and not line.startswith("#")]
