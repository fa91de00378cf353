"""Which files of a folder are its frames."""

import logging
from pathlib import Path

from iofpl_jax.io.files import local_path, visible_entries
from iofpl_jax.io.images import FRAME_SUFFIXES, IMAGE_SUFFIXES
from iofpl_jax.io.ordering import in_order, pattern_of
from iofpl_jax.io.stacks import page_count

_log = logging.getLogger(__name__)

_RESULT_ENDINGS = ("_backward", "_confidence", "_occlusion", "_arrows", "_mean_field")
_PREVIEWS = {"flow.png": "flow.flo", "disparity.png": "disparity.pfm"}


def frames_in(folder: Path, mask: Path | None = None) -> list[Path]:
    """A folder's pictures in order, without the `mask` and those that `iofpl predict` drew."""
    files = [entry for entry in visible_entries(folder) if not local_path(entry).is_dir()]
    files = [path for path in files if mask is None or path.resolve() != local_path(mask).resolve()]
    pictures = [path for path in files if path.suffix.lower() in FRAME_SUFFIXES]
    common = {path.stem for path in pictures if path.suffix.lower() in IMAGE_SUFFIXES}

    def is_frame(path: Path) -> bool:
        if path.stem.endswith(_RESULT_ENDINGS) or (path.name in _PREVIEWS and (folder / _PREVIEWS[path.name]).exists()):
            return False
        # Phones keep a HEIC beside each JPEG, and people an animation beside its frames.
        return (
            path.suffix.lower() in IMAGE_SUFFIXES or not common or (path.stem not in common and page_count(path) == 1)
        )

    frames = in_order([*filter(is_frame, pictures)] or pictures)
    if left_out := sorted({*pictures} - {*frames}):
        _log.info("%d pictures in %s are results or copies, not frames: %s, …", len(left_out), folder, left_out[0].name)
    stems = {path.stem for path in frames}
    patterns = {*map(pattern_of, stems)} - {*map(str.lower, stems)}
    if strays := [path for path in files if path.stem not in stems and pattern_of(path.stem) in patterns]:
        _log.warning("%s is named like a frame, but is left out: its format is not a frame's.", strays[0])
    return frames
