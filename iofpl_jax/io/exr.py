"""OpenEXR, for reading: u in R and v in G, or disparity in a single channel."""

import numpy as np
from jaxtyping import Float32

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import PathLike, check_size, opened

_COMPONENTS = ("rg", "uv", "xy")


def read(path: PathLike) -> Float32[np.ndarray, "height width channels"]:
    import OpenEXR  # Slow to import.

    with opened(path) as stream:
        try:
            corner, end = OpenEXR.File(stream.name, header_only=True).header()["dataWindow"]
            check_size(path, int(end[1]) - int(corner[1]) + 1, int(end[0]) - int(corner[0]) + 1)
            stored = OpenEXR.File(stream.name, separate_channels=True).channels()
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{path} is truncated or not an EXR file. Download or write it again.") from error
    planes = {name.lower(): channel.pixels for name, channel in stored.items()}
    if not (names := [*planes] if len(planes) == 1 else next((n for n in _COMPONENTS if {*n} <= planes.keys()), "")):
        raise InputError(f"{path} has the channels {', '.join(stored)}. Save u in R and v in G.")
    return np.stack([planes[name] for name in names], -1).astype(np.float32)
