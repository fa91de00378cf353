"""What `iofpl predict` makes sure of before it writes: that no input is lost, and no results are mixed."""

import logging
import re
from pathlib import Path

from iofpl_jax.errors import InputError
from iofpl_jax.footage.clip import Clip
from iofpl_jax.io.files import check_writable, visible_entries
from iofpl_jax.io.flow import FORMATS
from iofpl_jax.io.paths import refuse_to_overwrite
from iofpl_jax.outputs.targets import Target

_log = logging.getLogger(__name__)


def check_targets(clip: Clip, targets: list[Target]) -> None:
    planned = [target.file_for(name) for target in targets for name in (clip.names if target.folder else [""])]
    refuse_to_overwrite(planned, clip.files)
    if len({*planned}) < len(planned):
        raise InputError(f"Two results would share one file in {planned[0].parent}. Rename the frames.")
    for target in targets:
        check_writable(target.file_for(max(clip.names, key=len)))

    # A longer clip's last files would pass for this one's.
    flow = targets[0]
    own = [flow.file_for(name) for name in clip.names]
    series = {*map(_series, own)}
    alike = [path for path in _other_results(clip, flow, {*planned}) if _series(path) in series]
    if alike and any(path.exists() for path in own):
        raise InputError(
            f"{flow.path.parent} holds the results of another clip: this one would replace some, and leave "
            f"{len(alike)}, such as {alike[0].name}, among its own. Choose another folder with -o, or empty this one."
        )


def _series(path: Path) -> Path:
    """The same for files that differ in their last number alone."""
    return path.with_stem(re.sub(r"\d+(?=\D*$)", "#", path.stem))


def report_other_results(clip: Clip, targets: list[Target], written: set[Path]) -> None:
    if others := _other_results(clip, targets[0], written):
        _log.warning(
            "%s also holds %d earlier files, such as %s, which are not this run's.",
            others[0].parent,
            len(others),
            others[0].name,
        )


def _other_results(clip: Clip, flow: Target, own: set[Path]) -> list[Path]:
    """A single pair may be added to a folder, and results may lie beside their frames."""
    if not flow.folder or clip.is_one_pair:
        return []
    inputs = {path.resolve() for path in clip.files}
    folders = sorted(folder for folder in {path.parent for path in own} if folder.is_dir())
    found = (path for folder in folders for path in visible_entries(folder) if path.suffix in FORMATS)
    return [path for path in found if path not in own and path.resolve() not in inputs]
