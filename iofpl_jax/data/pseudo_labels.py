"""A folder of pseudo labels: `pseudo_labels.json`, and a .flo file for each pair, unknown where it was filtered out."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from iofpl_jax.data.sample import Flow, Mask, Sample
from iofpl_jax.data.sources import Dataset
from iofpl_jax.errors import InputError
from iofpl_jax.io.files import check_version, write_json
from iofpl_jax.io.flow import read_field, write_flow
from iofpl_jax.io.images import check_same_size
from iofpl_jax.io.paths import check_replaceable

FORMAT_VERSION = 1
_MANIFEST = "pseudo_labels.json"


@dataclass(frozen=True)
class PseudoLabels:
    """Each dataset has a subfolder, so one folder serves a mixture."""

    folder: Path

    def path(self, dataset: str, name: str) -> Path:
        # A list file's names may be absolute or climb upwards; labels must stay inside the folder.
        parts = ("_up" if part == ".." else part for part in name.replace(":", "").split("/"))
        return self.folder.joinpath(dataset, *parts).with_name(f"{Path(name).name}.flo")

    def read(self, dataset: str, sample: Sample) -> Flow:
        flow = read_field(self.path(dataset, sample.name), 2)
        check_same_size(sample.frame1, flow, sample.name, self.path(dataset, sample.name))
        return flow

    def write(self, dataset: str, sample: Sample, flow: Flow, keep: Mask) -> None:
        write_flow(self.path(dataset, sample.name), flow, keep)

    def begin(self, dataset: Dataset) -> None:
        """Before any label is written. Without its manifest, a folder of old and new labels cannot be trained on."""
        manifest = self.folder / dataset.name / _MANIFEST
        labels = (self.path(dataset.name, name) for name in dataset.pair_names)
        for path in (manifest, manifest.with_name("preview.png"), *labels):
            check_replaceable(path)
        manifest.unlink(missing_ok=True)

    def finish(self, dataset: str, description: dict[str, Any]) -> None:
        """The manifest comes last, and so marks a dataset's labels as complete."""
        write_json(self.folder / dataset / _MANIFEST, {"format_version": FORMAT_VERSION, **description})

    def check(self, dataset: Dataset) -> None:
        manifest = self.folder / dataset.name / _MANIFEST
        try:
            version = json.loads(manifest.read_bytes())["format_version"]
        except (OSError, ValueError, KeyError) as error:
            raise InputError(
                f"{manifest} is missing or damaged. "
                f"Run: iofpl pseudo-label --dataset {dataset.name} -o {self.folder} ..."
            ) from error
        check_version(manifest, version, FORMAT_VERSION)
