"""Which files `iofpl predict` writes, given its inputs and options."""

import mimetypes
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from iofpl_jax.errors import InputError
from iofpl_jax.footage.clip import Clip
from iofpl_jax.io.files import check_writable
from iofpl_jax.io.flow import FORMATS, format_of
from iofpl_jax.io.images import FRAME_SUFFIXES, IMAGE_SUFFIXES
from iofpl_jax.io.paths import check_replaceable, may_replace, refuse_to_overwrite
from iofpl_jax.io.video import CODECS

Form = Literal["values", "picture", "video", "series", "plot"]

# Formats that someone might ask for, beside those that Python knows.
_OTHER_SUFFIXES = ".m4v .flv .wmv .ogv .mts .m2ts .ts .y4m .mxf .npz .mat .hdf5 .exr .vtk .pkl .pt .gz .parquet .zarr"


@dataclass(frozen=True)
class Target:
    """One kind of output. In a `folder`, each pair's name replaces the stem of `path`."""

    path: Path
    content: str  # flow, backward, confidence, occlusion, arrows or mean_field
    form: Form
    folder: bool = False

    def file_for(self, name: str) -> Path:
        stem = name if self.folder else self.path.stem
        return self.path.parent / f"{stem}{'' if self.content == 'flow' else f'_{self.content}'}{self.path.suffix}"

    @property
    def drawn(self) -> "Target":
        """The same as a picture, unless it is one already."""
        return replace(self, path=self.path.with_suffix(".png"), form="picture") if self.form == "values" else self


def choose_targets(
    source: Path, clip: Clip, output: Path | None, format_name: str | None, extras: list[str], components: int
) -> list[Target]:
    """The flow, and each of `extras` beside it. A pair without any options also gets a picture."""
    suffix, one_pair = _suffix_of(format_name, components), clip.is_one_pair
    path = output or (_pairs_output(suffix, components) if one_pair else _clips_output(source, clip, format_name))
    if path.suffix.lower() == ".nc" and not path.is_dir():
        return _series_targets(path, format_name, extras, components)
    if folder := _is_folder(path, one_pair):
        path /= f"pair{suffix}"
    flow = Target(path, "flow", _form_of(path, format_name, components), folder)

    preview = [flow.drawn] if one_pair and not output and not format_name else []
    beside = [replace(flow if name == "backward" else flow.drawn, content=name) for name in extras]
    floats = [replace(flow, content="confidence")] if "confidence" in extras and path.suffix.lower() == ".npy" else []
    return [flow, *preview, *beside, *floats]


def _series_targets(path: Path, format_name: str | None, extras: list[str], components: int) -> list[Target]:
    """The series, and the plot that it draws when it ends."""
    if components == 1:
        raise InputError(f"{path} would hold velocities, but this checkpoint is a stereo model. Name a folder.")
    if others := [name for name in extras if name != "confidence"] + ["format"] * bool(format_name):
        raise InputError(f"{path} holds u, v and confidence alone. Drop --{others[0]}, or name a folder.")
    return [Target(path, "flow", "series"), Target(path.with_suffix(".png"), "mean_field", "plot")]


def _suffix_of(format_name: str | None, components: int) -> str:
    if format_name in ("kitti", "picture"):
        return ".png"
    return f".{format_name or ('flo' if components == 2 else 'pfm')}"


def _pairs_output(suffix: str, components: int) -> Path:
    return Path("flow" if components == 2 else "disparity").with_suffix(suffix)


def _clips_output(source: Path, clip: Clip, format_name: str | None) -> Path:
    """A video gives a video, unless a format is asked for. All else gives a folder."""
    name = source.resolve().name if source.is_dir() else source.resolve().stem  # `run.1` is no file of type `1`.
    return Path(f"{name}_flow{'.mp4' if clip.videos and not format_name else ''}")


def _is_folder(output: Path, one_pair: bool) -> bool:
    suffix = output.suffix.lower()
    if output.is_dir() or not suffix:
        return True
    if one_pair or suffix in CODECS:
        return False
    if suffix in (*FORMATS, *IMAGE_SUFFIXES):
        raise InputError(f"{output} can hold only one pair. Name a folder, or a video such as flow.mp4.")
    if suffix in (*FRAME_SUFFIXES, *_OTHER_SUFFIXES.split(), *mimetypes.MimeTypes().types_map[True]):
        raise InputError(
            f"{suffix} files cannot be written. Name a video ({', '.join(CODECS)}), a .nc file or a folder; "
            f"for a folder named {output.name}, make it first."
        )
    return True


def _form_of(path: Path, format_name: str | None, components: int) -> Form:
    suffix, usual = path.suffix.lower(), _suffix_of(format_name, components)
    if format_name and suffix not in ((*IMAGE_SUFFIXES, *CODECS) if format_name == "picture" else (usual,)):
        raise InputError(f"--format {format_name} writes {usual}, but the output is {path}.")
    if suffix in CODECS:
        return "video"
    if suffix in IMAGE_SUFFIXES and format_name != "kitti":
        return "picture"
    format_of(path, components)
    return "values"


def check_targets(clip: Clip, targets: list[Target], is_named: bool) -> None:
    """Before anything is written. A single file that `is_named` is replaced with its companions."""
    planned = [target.file_for(name) for target in targets for name in (clip.names if target.folder else [""])]
    refuse_to_overwrite(planned, clip.files)
    if len({*planned}) < len(planned):
        raise InputError(f"Two results would share one file in {planned[0].parent}. Rename the frames.")
    if is_named and not targets[0].folder and planned[0].is_file():
        may_replace(*planned)
    for path in planned:
        check_replaceable(path)
    for target in targets:
        check_writable(target.file_for(max(clip.names, key=len)))
