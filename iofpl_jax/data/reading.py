"""From a pair's files to a sample."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from iofpl_jax.data.finding import Pair
from iofpl_jax.data.layouts import Layout
from iofpl_jax.data.sample import Flow, Mask, Sample, Task
from iofpl_jax.errors import InputError
from iofpl_jax.io.flow import Field, known_pixels, read_field
from iofpl_jax.io.images import check_same_size, read_image
from iofpl_jax.io.pixels import in_one_range


def disparity_to_flow(disparity: Field) -> Flow:
    return np.concatenate([-disparity, 0 * disparity], axis=-1)


@dataclass(frozen=True)
class PairFiles:
    """A source that reads each pair from the dataset's own files."""

    folder: Path
    pairs: list[Pair]
    layout: Layout
    task: Task

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, index: int) -> Sample:
        pair = self.pairs[index]
        paths = {role: self.folder / path for role, path in pair.files.items()}
        frame1 = read_image(paths["frame1"])

        def read(role: str, reader: Callable[[Path], np.ndarray]) -> np.ndarray | None:
            if role not in paths:
                return None
            values = reader(paths[role])
            check_same_size(frame1, values, paths["frame1"], paths[role])
            return values

        frame2, visible = read("frame2", read_image), read("visible_truth", self._truth)
        assert frame2 is not None
        step = self.layout.truth_step
        fine = read_field(paths["truth"], 2) if step > 1 and "truth" in paths else None
        return Sample(
            pair.name,
            *in_one_range(frame1, frame2, (paths["frame1"], paths["frame2"])),
            flow=read("truth", self._truth if fine is None else lambda _: fine[::step, ::step].copy()),
            backward=read("backward", self._truth),
            occluded=read("occluded", _mask) if visible is None else ~known_pixels(visible),
            backward_occluded=read("backward_occluded", _mask),
            foreground=read("foreground", _mask),
            files=pair.files,
            fine_flow=fine,
        )

    def _truth(self, path: Path) -> Flow:
        step = self.layout.truth_step
        if self.task == "flow":
            return np.ascontiguousarray(read_field(path, 2)[::step, ::step])
        if self.layout.signed_disparity:
            return _signed_disparity(path)
        disparity = read_field(path, 1) * np.float32(self.layout.disparity_sign)
        if (disparity < 0).sum() > (disparity > 0).sum():
            found, expected = ("negative", "positive")[:: self.layout.disparity_sign]
            raise InputError(
                f"{path} holds {found} disparity, but this dataset's sign is {expected}. Left disparity is "
                "negative in things_subset and positive everywhere else: check the dataset's name."
            )
        return disparity_to_flow(disparity)


def _signed_disparity(path: Path) -> Flow:
    field = read_field(path)
    if field.shape[-1] == 2:
        return disparity_to_flow(-field[..., :1])
    if (field < 0).any() and not (field > 0).any():
        warnings.warn(
            "This list has disparity that is negative throughout, as if the right view came first. For the files of "
            "FlyingThings3D's subset, which stores it so, give the list as the split of things_subset.",
            stacklevel=2,
        )
    return disparity_to_flow(field)


def _mask(path: Path) -> Mask:
    return read_image(path)[..., 0] > 0
