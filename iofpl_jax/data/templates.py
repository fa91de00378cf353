"""Matching a layout's path templates against a folder."""

import re
from collections.abc import Iterator
from pathlib import Path

from iofpl_jax.io.files import visible_entries

Variables = dict[str, str]


def fill(template: str, variables: Variables) -> str:
    number = variables.get("n", "0")
    return template.format_map({**variables, "next": str(int(number) + 1).zfill(len(number))})


def pattern_of(template: str, variables: Variables) -> re.Pattern[str]:
    """A regular expression in which the known variables are fixed and the others are captured."""
    pieces, seen = [], set()
    for index, piece in enumerate(re.split(r"\{(\w+)\}", template)):
        if index % 2 == 0 or piece in variables:
            pieces.append(re.escape(variables[piece] if index % 2 else piece))
        elif piece in seen:
            pieces.append(f"(?P={piece})")
        else:
            seen.add(piece)
            pieces.append(f"(?P<{piece}>{'[0-9]+' if piece == 'n' else '[^/]+'})")
    return re.compile("".join(pieces), re.IGNORECASE)


class Tree:
    """A folder's contents, whatever their case. Each directory is listed once, which spares network disks."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._listings: dict[str, dict[str, str]] = {}

    def _names(self, folder: str) -> dict[str, str]:
        if folder not in self._listings:
            entries = [] if folder.endswith("lost+found/") else visible_entries(self.root / folder)
            self._listings[folder] = {entry.name.lower(): entry.name for entry in entries}
        return self._listings[folder]

    def find(self, path: str) -> str | None:
        """The path as it is spelt on disk, if it exists."""
        found = ""
        for part in path.split("/"):
            if (name := self._names(found).get(part.lower())) is None:
                return None
            found += f"{name}/"
        return found[:-1]

    def matches(self, template: str, variables: Variables, folder: str = "") -> Iterator[Variables]:
        """The variables of each file that fits the template, in natural order."""
        first, _, rest = template.partition("/")
        pattern = pattern_of(first, variables)
        for name in self._names(folder).values():
            if match := pattern.fullmatch(name):
                found = {**variables, **match.groupdict()}
                yield from self.matches(rest, found, f"{folder}{name}/") if rest else [found]
