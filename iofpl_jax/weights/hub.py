"""Finding pretrained weights: a local file, or a model's name on the Hugging Face hub."""

import re
from pathlib import Path

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import local_path

_FILE_SUFFIXES = (".safetensors", ".pth", ".pt", ".ckpt", ".bin", ".npz")


def file_for(source: str) -> Path:
    """A name such as `timm/dla34.in1k` is downloaded into the hub's cache, unless it is also a file's."""
    path = local_path(source)
    if path.is_dir():
        return path / "model.safetensors"
    if path.exists() or path.suffix.lower() in _FILE_SUFFIXES or not re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", source):
        return path
    import huggingface_hub as hub  # Slow to import.

    try:
        return Path(hub.hf_hub_download(source, "model.safetensors"))
    except Exception as error:  # The hub's client raises its own types, and those of its HTTP library.
        reason = next(iter(str(error.__cause__ or error).strip().splitlines()), type(error).__name__)
        raise InputError(
            f"{source} is not a file here, and cannot be downloaded from the Hugging Face hub ({reason}). "
            f"Check the name, or fetch https://huggingface.co/{source}/resolve/main/model.safetensors on another "
            "machine, and give that file as --config.init_encoder_from=FILE. For random weights, leave that empty: "
            "--config.init_encoder_from="
        ) from error
