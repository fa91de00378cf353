"""Choosing pairs by a split: words joined by colons, such as `train`, `test:clean` or `final:fold1of3`."""

import posixpath
import re

from iofpl_jax.data.finding import Pair
from iofpl_jax.data.layouts import LAYOUTS
from iofpl_jax.errors import InputError, unknown
from iofpl_jax.io.files import natural_order

_FOLD = re.compile(r"(fold|rest)(\d+)of(\d+)")
WITHOUT_TRUTH = "To learn from such footage, use: iofpl adapt FOOTAGE -o model.npz"


def select(name: str, pairs: list[Pair], split: str) -> list[Pair]:
    """`all` is every pair with ground truth; `foldKofN` is the K-th of N folds, and `restKofN` the others."""
    layout, words = LAYOUTS[name], split.split(":")
    known = [word for group in layout.variants for word in group]
    for word in words:
        if word != "all" and word not in known and not _FOLD.fullmatch(word):
            raise unknown(f"split of {name}", word, [*known, "all", "fold1of3", "rest1of3"])

    if name == "list" and "all" in words and all("test" in pair.words for pair in pairs):
        words.append("test")  # A user's footage may have no ground truth at all.
    chosen = [pair for pair in pairs if ("test" in pair.words) == ("test" in words)]
    for group in layout.variants:
        wanted = group.keys() & words or (set() if "all" in words else group.keys() & layout.defaults)
        chosen = [pair for pair in chosen if not wanted or wanted.intersection(pair.words)]
    for fold in filter(None, map(_FOLD.fullmatch, words)):
        chosen = _fold(chosen, fold[1] == "fold", int(fold[2]), int(fold[3]), is_list=name == "list")

    if not chosen:
        if layout.split_file and not any(pair.words for pair in pairs):
            raise InputError(
                f"The {split!r} split of {name} needs {layout.split_file}, which is a separate download. "
                "Put it beside the data folder, or use the split 'all'. To train without it, set "
                "data.split=rest1of36 and data.validation_split=fold1of36."
            )
        if name == "list" and all("test" in pair.words for pair in pairs):
            raise InputError(f"This list has no {split!r} split, since it names no ground truth. {WITHOUT_TRUTH}")
        present = ", ".join(sorted({":".join(pair.words) for pair in pairs}))
        raise InputError(f"The {split!r} split of {name} has no pairs here. These have: {present}.")
    return chosen


def _fold(pairs: list[Pair], held_out: bool, number: int, count: int, is_list: bool) -> list[Pair]:
    """Folds take turns. If a list's pairs share frames, as in a clip, each fold is one stretch, apart from the rest."""
    if not 1 <= number <= count:
        raise InputError(f"There is no fold {number} of {count}: folds are numbered from 1.")
    keys = sorted({pair.fold_key for pair in pairs}, key=natural_order)
    if is_list and len(_frames(pairs)) < 2 * len(pairs):
        chosen = {key for index, key in enumerate(keys) if index * count // len(keys) == number - 1}
    else:
        chosen = {*keys[number - 1 :: count]}
    fold = [pair for pair in pairs if pair.fold_key in chosen]
    seen = _frames(fold) if is_list else set()
    return fold if held_out else [pair for pair in pairs if pair.fold_key not in chosen and not seen & _frames([pair])]


def _frames(pairs: list[Pair]) -> set[str]:
    return {posixpath.normpath(pair.files[role]) for pair in pairs for role in ("frame1", "frame2")}
