"""Putting frames in order by their names, and saying so where the names leave a doubt."""

import collections
import itertools
import re
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path

Key = list[str | Decimal]

_WHOLE = r"\d+"
# Not within a longer chain, such as a date or a version.
_DECIMAL = r"(?<![\d.,])\d+(?:[.,]\d+)?e[-+]\d{1,3}(?!\d)|(?<!\d[.,])(?<!\d)\d+[.,]\d+(?![.,]?\d)|\d+"


def in_order(files: list[Path]) -> tuple[list[Path], list[str]]:
    """The files, by the numbers in their names, and any doubts as sentences.

    >>> [path.stem for path in in_order([Path(f"t{time}.png") for time in (0, 10, -1, -2, 0.25, 0.5)])[0]]
    ['t-2', 't-1', 't0', 't0.25', 't0.5', 't10']
    """
    stems = [path.stem.lower() for path in files]
    signed, sure_of_signs = _are_signed(stems)
    decimal, sure_of_points = _are_decimal(stems, signed)

    def ordered(key: Callable[[str], Key]) -> list[Path]:
        return sorted(files, key=lambda path: (key(path.stem), path.name))

    key = _reading(signed, decimal)
    chosen, doubts = ordered(key), []
    for sure, other in ((sure_of_signs, (not signed, decimal)), (sure_of_points, (signed, not decimal))):
        if not sure and (otherwise := ordered(_reading(*other))) != chosen:
            start = next(index for index, path in enumerate(chosen) if path != otherwise[index])
            taken, possible = (_listed(order[start : start + 3]) for order in (chosen, otherwise))
            doubts.append(f"The frames are taken in the order {taken}, but their names could also mean {possible}.")
    keys = [key(path.stem) for path in chosen]
    return chosen, doubts or _ties(chosen, keys) or _mixed_series(chosen, keys) or _gaps(chosen, keys)


def pattern_of(stem: str) -> str:
    """What the names of one series share."""
    return "#".join(map(str, _reading(False, True)(stem)[::2]))


def shots_of(files: list[Path]) -> list[str]:
    """For the names of double frames, such as B0001_a and B0001_b, each without its ending. Otherwise none."""
    parts = [match.groups() for file in files if (match := re.fullmatch(r"(.*?)(\d+|[a-z]+|)", file.stem.lower()))]
    shots = [shot for shot, _ in parts]
    whole = sum(count == 2 for shot, count in collections.Counter(shots).items() if re.search(_WHOLE, shot))
    return shots if len({ending for _, ending in parts}) == 2 and whole > max(1, len(files) // 4) else []


def _reading(signed: bool, decimal: bool) -> Callable[[str], Key]:
    """Splits a name into text and numbers, in turn."""
    number = re.compile(f"({'[-+]?' * signed}(?:{_DECIMAL if decimal else _WHOLE}))")
    return lambda stem: [
        Decimal(part.replace(",", ".")) if index % 2 else part for index, part in enumerate(number.split(stem.lower()))
    ]


def _are_signed(stems: list[str]) -> tuple[bool, bool]:
    """Whether a hyphen before a number is a minus, and whether that is sure. In `frame-1` alone, it is not one."""
    signs = collections.defaultdict(set)  # By all that stands before them.
    for stem in stems:
        for match in re.finditer(r"([-+]?)\d+(?:[.,]\d+)?(?:e[-+]\d+)?", stem):
            signs[stem[: match.start()]].add(match[1])
    if any("-" in found and len(found) > 1 for found in signs.values()):
        return True, True
    follows_a_separator = any("-" in found and before[-1:] in "_=(" for before, found in signs.items())
    return follows_a_separator, not follows_a_separator


def _are_decimal(stems: list[str], signed: bool) -> tuple[bool, bool]:
    """Whether a point between digits starts a fraction, as in 0.25, or a second number, as in shot 1.10."""
    fractions = {match for stem in stems for match in re.findall(r"\d[.,](\d+)", stem)}
    if any(re.search(r"\de[-+]\d", stem) for stem in stems) and len({*map(pattern_of, stems)}) == 1:
        return True, True
    if len({*map(len, fractions)}) > 1 and any(len(digits) > 1 and digits.endswith("0") for digits in fractions):
        return False, True  # Decimals that are not padded end in no zero.
    steps = [_steps(sorted(map(_reading(signed, decimal), stems))) for decimal in (False, True)]
    counts, even = (len(stems) > 2 and len({*found}) == 1 for found in steps)
    return not counts or even, counts != even


def _steps(keys: list[Key]) -> list[Decimal]:
    """From each name to the next, if they differ in one and the same number. Otherwise none."""
    if len({*map(len, keys)}) != 1:
        return []
    varying = [column for column in zip(*keys, strict=True) if len({*column}) > 1]
    if len(varying) != 1:
        return []
    return [b - a for a, b in itertools.pairwise(varying[0]) if isinstance(a, Decimal) and isinstance(b, Decimal)]


def _ties(files: list[Path], keys: list[Key]) -> list[str]:
    tied = (files[index : index + 2] for index in range(len(files) - 1) if keys[index] == keys[index + 1])
    return [f"{_listed(pair)} name one place in the order, and both are taken." for pair in itertools.islice(tied, 1)]


def _mixed_series(files: list[Path], keys: list[Key]) -> list[str]:
    series = collections.defaultdict(list)
    for path, key in zip(files, keys, strict=True):
        series[tuple(key[::2])].append(path)
    usual = max(series, key=lambda texts: len(series[texts]), default=())
    if len(series.get(usual, ())) < 2 or shots_of(files):
        return []
    # `frame` belongs with `frame (1)`, and `frame copy` with `frame copy 2`.
    odd = [paths[0] for texts, paths in series.items() if texts != usual and not _begins(texts, usual)]
    return [
        f"{path.name} is named unlike {series[usual][0].name}, yet they are taken in order as frames of one clip."
        for path in odd[:1]
    ]


def _begins(texts: tuple, longer: tuple) -> bool:
    return len(texts) < len(longer) and "#".join(longer).startswith("#".join(texts))


def _gaps(files: list[Path], keys: list[Key]) -> list[str]:
    steps = _steps(keys)
    least = min(steps, default=Decimal(0))
    if least <= 0 or 2 * steps.count(least) < len(steps):
        return []
    jumps = [index for index, step in enumerate(steps) if step >= 2 * least]
    if not jumps:
        return []
    before, after = files[jumps[0] : jumps[0] + 2]
    elsewhere = f", and in {len(jumps) - 1} more places" * (len(jumps) > 1)
    return [f"The numbers skip from {before.name} to {after.name}{elsewhere}, so frames may be missing."]


def _listed(files: list[Path]) -> str:
    return ", ".join(path.name for path in files)
