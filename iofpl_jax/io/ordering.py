"""Putting frames in order by their names, and refusing names that leave the order in doubt."""

import collections
import itertools
import re
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path

from iofpl_jax.errors import InputError

Key = list[str | Decimal]

STATE_THE_ORDER = "Rename or move the files, or state the pairs in a list file, one FRAME1 FRAME2 to a line."
_IN_TURN = "before/after pre/post first/second left/right prev/next previous/next old/new start/end reference/deformed"
_WORD_NUMBERS = {word: str(number) for both in _IN_TURN.split() for number, word in enumerate(both.split("/"))}
_WHOLE = r"\d+"
# Not within a longer chain, such as a date or a version.
_DECIMAL = r"(?<![\d.,])\d+(?:[.,]\d+)?e[-+]\d{1,3}(?!\d)|(?<!\d[.,])(?<!\d)\d+[.,]\d+(?![.,]?\d)|\d+"


def in_order(files: list[Path]) -> list[Path]:
    """By the numbers in their names. A single letter, or a word such as `before`, may stand for a number.

    >>> [path.stem for path in in_order([Path(f"t{time}.png") for time in (0, 10, -1, -2, 0.25, 0.5)])]
    ['t-2', 't-1', 't0', 't0.25', 't0.5', 't10']
    """
    stems = [*_stems(files).values()]
    signed, sure_of_signs = _are_signed(stems)
    decimal, sure_of_points = _are_decimal(stems, signed)

    def ordered(*reading: bool) -> dict[Path, Key]:
        keys = dict(zip(files, map(_reading(*reading), stems), strict=True))
        return dict(sorted(keys.items(), key=lambda item: (item[1], item[0].name)))

    keys = ordered(signed, decimal)
    chosen, doubts = [*keys], []
    for sure, other in ((sure_of_signs, (not signed, decimal)), (sure_of_points, (signed, not decimal))):
        if not sure and (otherwise := [*ordered(*other)]) != chosen:
            start = next(index for index, path in enumerate(chosen) if path != otherwise[index])
            taken, possible = (_listed(order[start : start + 3]) for order in (chosen, otherwise))
            doubts.append(f"the names could mean the order {taken}, or {possible}.")
    if doubts := doubts or _ties(chosen, [*keys.values()]) or _mixed_series(chosen, [*keys.values()]):
        raise InputError(f"In {files[0].parent}, {doubts[0]} {STATE_THE_ORDER}")
    return chosen


def steps_between(files: list[Path]) -> list[Decimal]:
    """From each file's number to the next one's. None, unless the names differ in one and the same number."""
    stems = [path.stem.lower() for path in files]
    signed, _ = _are_signed(stems)
    return _steps([*map(_reading(signed, _are_decimal(stems, signed)[0]), stems)])


def is_in_two_runs(files: list[Path]) -> bool:
    """Whether the last number in the names counts evenly, except once, at the very middle."""
    numbers = [int(found[-1]) for path in files if (found := re.findall(_WHOLE, path.stem))]
    steps = [later - earlier for earlier, later in itertools.pairwise(numbers)]
    return len(numbers) == len(files) > 5 and steps.count(steps[0]) == len(steps) - 1 > steps.count(
        steps[len(steps) // 2]
    )


def _stems(files: list[Path]) -> dict[Path, str]:
    """In lower case, and with numbers for the words that tell an order."""
    words = re.compile(f"(?<![a-z])({'|'.join(_WORD_NUMBERS)})(?![a-z])")
    found = {word for path in files for word in words.findall(path.stem.lower())}
    is_pair = any({*both.split("/")} == found for both in _IN_TURN.split())
    # Such a word counts last, so that `before_1` is followed by `after_1`.
    return {
        path: words.sub("", stem) + "".join(f"_{_WORD_NUMBERS[word]}" for word in words.findall(stem))
        if is_pair
        else stem
        for path, stem in ((path, path.stem.lower()) for path in files)
    }


def pattern_of(stem: str) -> str:
    """What the names of one series share."""
    return "#".join(map(str, _reading(False, True)(stem)[::2]))


def shots_of(files: list[Path]) -> list[str]:
    """For the names of double frames, such as B0001_a and B0001_b, each without its ending. Otherwise none."""
    parts = [match.groups() for stem in _stems(files).values() if (match := re.fullmatch(r"(.*?)(\d+|[a-z]+|)", stem))]
    shots = [shot for shot, _ in parts]
    whole = sum(count == 2 for shot, count in collections.Counter(shots).items() if re.search(_WHOLE, shot))
    has_halves = len({ending for _, ending in parts}) == 2 and whole > max(1, len(files) // 4)
    return shots if has_halves and len({*steps_between(files)}) != 1 else []  # 0.0, 0.5, 1.0 and 1.5 count evenly.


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
    if not all(re.search(r"\d[.,]\d", stem) for stem in stems):
        return True, True  # A second number would not be left out.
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
    return [f"{_listed(pair)} name one place in the order." for pair in itertools.islice(tied, 1)]


def _mixed_series(files: list[Path], keys: list[Key]) -> list[str]:
    """Names may differ in one letter where their numbers agree, as a.png and b.png do, or the halves of a shot."""
    series = collections.defaultdict(list)
    for path, key in zip(files, keys, strict=True):
        series[tuple(key[::2])].append(path)
    usual = max(series, key=lambda texts: (len(series[texts]), len(texts)), default=())
    is_lettered = bool(shots_of(files)) or len({tuple(key[1::2]) for key in keys}) == 1

    def belongs(texts: tuple) -> bool:
        own, other = "#".join(texts), "#".join(map(str, usual))
        by_a_letter = len(own) == len(other) and sum(a != b for a, b in zip(own, other, strict=True)) == 1
        # `frame` belongs with `frame (1)`, and `frame copy` with `frame copy 2`.
        is_copy = _begins(texts, usual) or re.fullmatch(f"{re.escape(other)}[ -]+copy", own)
        return texts == usual or bool(is_copy) or (is_lettered and by_a_letter)

    odd = [paths[0] for texts, paths in series.items() if not belongs(texts)]
    return [f"{path.name} is named unlike {series[usual][0].name}, so their order is unknown." for path in odd[:1]]


def _begins(texts: tuple, longer: tuple) -> bool:
    return len(texts) < len(longer) and "#".join(longer).startswith("#".join(texts))


def _listed(files: list[Path]) -> str:
    return ", ".join(path.name for path in files)
