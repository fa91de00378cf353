"""Reading a whole dataset once, to find what is wrong with it before a week of training does."""

import collections
import contextlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
from tqdm.auto import tqdm

from iofpl_jax.data.agreement import disagreements
from iofpl_jax.data.finding import pairs_without_truth
from iofpl_jax.data.layouts import LAYOUTS
from iofpl_jax.data.reading import PairFiles
from iofpl_jax.data.sources import Dataset, open_dataset
from iofpl_jax.errors import InputError
from iofpl_jax.io.files import PathLike
from iofpl_jax.io.flow import known_pixels

_VECTORS_KEPT = 2_000_000  # For the statistics, spread evenly over the pairs.


@dataclass
class Findings:
    problems: list[str] = field(default_factory=list)
    sizes: collections.Counter[str] = field(default_factory=collections.Counter)
    known_shares: dict[str, float] = field(default_factory=dict)
    vectors: list[np.ndarray] = field(default_factory=list)
    longest: float = 0.0


def count_lines(dataset: Dataset, root: PathLike) -> list[str]:
    """The pairs on disk beside the published counts."""
    lines = []
    counts = LAYOUTS[dataset.name].counts.get(dataset.task, {}) if dataset.name in LAYOUTS else {}
    for split, official in counts.items():
        found = 0
        with contextlib.suppress(InputError):
            found = len(open_dataset(dataset.name, root, split, task=dataset.task))
        lines.append(f"{split}: {found:,} pairs, officially {official:,}{'' if found == official else ' (differs)'}")
    return lines


def inspect(dataset: Dataset) -> Findings:
    def inspect_pair(index: int) -> Findings:
        try:
            sample = dataset[index]
        except InputError as error:
            return Findings(problems=[str(error)])
        found = Findings(sizes=collections.Counter([f"{sample.frame1.shape[1]}×{sample.frame1.shape[0]}"]))
        if dataset.has_backward and sample.backward is None:
            found.problems.append(f"{sample.name} lacks its backward flow, which other pairs have.")
        if dataset.name == "list":
            found.problems += disagreements(sample, dataset.task == "stereo")
        for role, flow in (("truth", sample.flow), ("backward", sample.backward)):
            if flow is not None:
                vectors = flow[known_pixels(flow)]
                found.known_shares[sample.files.get(role, f"{sample.name} {role}")] = vectors.size / flow.size
                found.longest = max(found.longest, float(np.hypot(*vectors.T).max(initial=0)))
                if role == "truth":
                    found.vectors.append(vectors[:: 1 + len(vectors) * len(dataset) // _VECTORS_KEPT].copy())
        return found

    total = Findings()
    if isinstance(files := dataset.source, PairFiles) and dataset.name != "list":
        downloaded = {pair.words for pair in files.pairs}
        unlabelled = pairs_without_truth(files.folder, files.layout, dataset.task)
        missing = [pair for pair in unlabelled if pair.words in downloaded or not pair.words]
        total.problems += [f"{pair.files['frame1']} has no ground truth file." for pair in missing]
    with ThreadPoolExecutor(8) as pool:
        for found in tqdm(pool.map(inspect_pair, range(len(dataset))), total=len(dataset), leave=False, disable=None):
            total.problems += found.problems
            total.sizes += found.sizes
            total.known_shares |= found.known_shares
            total.vectors += found.vectors
            total.longest = max(total.longest, found.longest)
    return total


def finding_lines(dataset: Dataset, findings: Findings) -> list[str]:
    lines = ["Sizes: " + (", ".join(f"{size} ({count:,})" for size, count in findings.sizes.most_common(6)) or "none")]
    if findings.known_shares:
        lines.append(f"Known pixels: {np.mean(list(findings.known_shares.values())):.2%}")
    holed = [name for name, share in findings.known_shares.items() if share < 1]
    if holed and not dataset.sparse:
        lines.append(f"Files with unknown or non-finite values, which are masked: {len(holed):,}")
        lines += [f"  {name}" for name in holed[:10]] + ["  ..."] * (len(holed) > 10)

    vectors = np.concatenate([np.zeros((0, 2)), *findings.vectors])
    if len(vectors):
        components = (
            {"disparity": -vectors[:, 0]} if dataset.task == "stereo" else dict(zip("uv", vectors.T, strict=True))
        )
        lines += [
            f"{name}: mean {values.mean():+.2f} px, "
            f"{(values > 0).mean():.1%} positive, {(values < 0).mean():.1%} negative"
            for name, values in components.items()
        ]
        lengths = np.hypot(*vectors.T)
        median, high = np.percentile(lengths, (50, 99))
        lines.append(
            f"Length: mean {lengths.mean():.2f} px, median {median:.2f}, 99th percentile {high:.2f}, "
            f"longest {findings.longest:.2f}"
        )
    return [
        *lines,
        f"Missing, damaged or wrong: {len(findings.problems):,}",
        *(f"  {line}" for line in findings.problems),
    ]
