"""List and split files, as any editor or operating system saves them."""

import codecs

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import PathLike, opened


def _encoding(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in content:  # UTF-16 without a mark: the zeros are the high bytes.
        return "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def read_lines(path: PathLike) -> list[tuple[int, str]]:
    """The stripped lines with their numbers, without blank lines and lines that start with #."""
    with opened(path) as stream:
        content = stream.read()
    try:
        text = content.decode(_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: the text is not UTF-8 or UTF-16. Save it as UTF-8.") from error
    lines = (line.strip("\ufeff\x1a").strip() for line in text.splitlines())
    return [(number, line) for number, line in enumerate(lines, start=1) if line and not line.startswith("#")]
