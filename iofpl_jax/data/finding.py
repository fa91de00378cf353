"""Finding a dataset's pairs on disk, from its layout or from a list file."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from iofpl_jax.data.layouts import LAYOUTS, Layout
from iofpl_jax.data.lists import read_rows
from iofpl_jax.data.sample import Task
from iofpl_jax.data.templates import Tree, Variables, fill, pattern_of
from iofpl_jax.errors import InputError
from iofpl_jax.io.files import local_path
from iofpl_jax.io.text import read_lines

_LIST_COLUMNS = ("frame1", "frame2", "truth", "backward")


@dataclass(frozen=True)
class Pair:
    name: str
    files: dict[str, str]  # By role, relative to the root.
    words: tuple[str, ...]  # The split words that apply, such as ("train", "final").
    fold_key: str


def find_pairs(name: str, root: Path, task: Task) -> tuple[Path, list[Pair]]:
    """The dataset's own folder, which may lie just above or below `root`, and all its pairs."""
    layout = LAYOUTS[name]
    for folder in _candidate_folders(name, layout, root):
        if pairs := list(_pairs_in(Tree(folder), layout, task)):
            return folder, _with_split_file(pairs, layout, folder) if layout.split_file else pairs
    example = {key: value for group in layout.variants for key, value in next(iter(group.values())).items()}
    expected = [layout.files[task][role].format_map(_Starred(example)) for role in ("frame1", "truth")]
    raise InputError(
        f"{root} does not hold {name} {task} pairs: there are no files like {' and '.join(expected)} in it. "
        "Give the unpacked download, or its parent folder, as the root."
    )


class _Starred(dict[str, str]):
    def __missing__(self, key: str) -> str:
        return "*"


def _candidate_folders(name: str, layout: Layout, root: Path) -> Iterator[Path]:
    yield root
    tree = Tree(root)
    for outer, inner in itertools.product((name, *layout.folders), ("", *layout.folders)):
        if found := tree.find(f"{outer}/{inner}".rstrip("/")):
            yield root / found
    # The user may have gone one step too far, into `training` or `data`.
    inner_names = {template.split("/")[0] for files in layout.files.values() for template in files.values()}
    inner_names |= {variables.get("part", "") for variables in layout.variants[0].values()}
    if root.resolve().name in inner_names:
        yield root.resolve().parent


def pairs_without_truth(folder: Path, layout: Layout, task: Task) -> list[Pair]:
    """Frames whose ground truth has gone missing. `find_pairs` starts from the ground truth, and passes them over."""
    pairs = [] if layout.partly_labelled and task == "flow" else _pairs_in(Tree(folder), layout, task, by_frames=True)
    return [pair for pair in pairs if "test" not in pair.words and "truth" not in pair.files]


def _pairs_in(tree: Tree, layout: Layout, task: Task, by_frames: bool = False) -> Iterator[Pair]:
    templates = layout.files[task]
    groups = layout.variants[1:] if layout.split_file else layout.variants
    for choice in itertools.product(*(group.items() for group in groups)):
        words = tuple(word for word, _ in choice)
        fixed = {key: value for _, variables in choice for key, value in variables.items()}
        if task == "stereo" and "right" in words:
            continue  # Stereo pairs start from the left view.
        if not any(tree.matches(templates["frame1"], fixed)):
            continue  # This part was not downloaded.

        labelled = "test" not in words
        by_truth = labelled and not by_frames
        anchor = templates["truth" if by_truth else "frame1"]
        for variables in tree.matches(anchor, fixed):
            files = _files(tree, templates, variables, labelled)
            may_be_last = "{next}" in templates["frame2"] and (layout.truth_past_the_end or not by_truth)
            if may_be_last and not tree.find(files["frame2"]):
                following = fill(anchor.replace("{n}", "{next}"), variables)
                if not tree.find(following):
                    continue
            name = files["frame1"].rpartition(".")[0]
            yield Pair(name, files, words, variables.get(layout.fold_by, name))


def _files(tree: Tree, templates: dict[str, str], variables: Variables, labelled: bool) -> dict[str, str]:
    """A required file is listed even if it is missing, so that reading or checking the pair reports it."""
    files = {}
    for role, template in templates.items():
        path = fill(template, variables)
        found = tree.find(path)
        if role in ("frame1", "frame2") or (labelled and found):
            files[role] = found or path
    return files


def _with_split_file(pairs: list[Pair], layout: Layout, folder: Path) -> list[Pair]:
    places = (folder, folder / "data", folder.resolve().parent)
    path = next((place / layout.split_file for place in places if (place / layout.split_file).exists()), None)
    if path is None:
        return pairs
    parts = []
    for number, line in read_lines(path):
        if line not in ("1", "2"):
            raise InputError(f"{path}, line {number}: expected 1 (training) or 2 (validation), not {line[:40]!r}.")
        parts.append("train" if line == "1" else "val")
    numbers = [int(Path(pair.name).name.partition("_")[0]) for pair in pairs]
    if not 1 <= min(numbers) <= max(numbers) <= len(parts):
        raise InputError(f"{path} has {len(parts)} entries, but the pairs are numbered up to {max(numbers)}.")
    return [replace(pair, words=(parts[number - 1],)) for pair, number in zip(pairs, numbers, strict=True)]


def listed_pairs(path: Path, root: Path, layout: Layout, task: Task) -> tuple[Path, list[Pair]]:
    """The pairs of a list file, and the folder that its paths start from.

    Where a line follows `layout`, the pair gains that layout's optional files, such as the backward flow.
    """
    rows = [columns for _, columns in read_rows(path)]
    places = (root, root.resolve().parent, path.parent)
    folder = next((place for place in places if local_path(place / rows[0][0]).exists()), None)
    if folder is None:
        raise InputError(f"{path} starts with {rows[0][0]!r}, which is not in {root}. Check that line and the root.")

    tree, templates, pairs = Tree(folder), layout.files[task], []
    pattern = pattern_of(templates["truth"], {}) if templates else None
    for row in rows:
        files = {role: file for role, file in zip(_LIST_COLUMNS, row, strict=False) if file}
        if pattern and (match := pattern.search(files.get("truth", ""))):
            above = files["truth"][: match.start()]
            extras = {role: above + text for role, text in templates.items() if role not in ("frame1", "frame2")}
            files = {**_files(tree, extras, match.groupdict(), labelled=True), **files}
        name = row[0].rpartition(".")[0]
        pairs.append(Pair(name, files, ("train" if "truth" in files else "test",), name))
    return folder, pairs


def listed_among(path: Path, pairs: list[Pair]) -> list[Pair]:
    """Those of `pairs` that a list file names, whatever folder its paths start from."""
    by_frames = {(pair.files["frame1"], pair.files["frame2"]): pair for pair in pairs}
    chosen = []
    for number, columns in read_rows(path):
        first, second = (column.split("/") for column in columns[:2])
        endings = (("/".join(first[start:]), "/".join(second[start:])) for start in range(len(first)))
        if (frames := next((ending for ending in endings if ending in by_frames), None)) is None:
            raise InputError(f"{path}, line {number}: the prepared data has no such pair. Use the raw folder.")
        chosen.append(by_frames[frames])
    return chosen
