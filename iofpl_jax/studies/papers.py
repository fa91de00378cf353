"""Which of the paper's figures stand beside a run's."""

from collections.abc import Mapping
from typing import TypeVar

from iofpl_jax.data import Dataset
from iofpl_jax.evaluation import paper
from iofpl_jax.training.variants import is_same_row

Entry = TypeVar("Entry")


def entry_for(source: str, table: Mapping[str, Entry]) -> Entry | None:
    """`source` is a config with any variant, such as `things:r8`."""
    return next((entry for config, entry in table.items() if is_same_row(source, config)), None)


def figures_for(source: str, datasets: Mapping[str, Dataset]) -> dict[str, dict[str, str]]:
    """By metric, for each of the `datasets` that has just the pairs of one of the paper's benchmarks."""
    row = entry_for(source, paper.SCORES) or {}
    return {
        name: figures._asdict()
        for name, dataset in datasets.items()
        for benchmark, figures in row.items()
        if paper.benchmarks_in(dataset) == [benchmark]
    }
