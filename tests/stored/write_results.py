"""Every field of a result, for every kind of model, as an earlier release gave it. Run it with that release's package:

PYTHONPATH=OLD_CHECKOUT python tests/stored/write_results.py tests/stored/results/RELEASE KIND ...
"""

import sys
from pathlib import Path

import numpy as np

import iofpl_jax

_NO_CUES = dict.fromkeys(("forward_backward", "reverse", "density", "out_of_image"), False)
_ONE_WAY = {"bidirectional": False, "cues": _NO_CUES}
_SMALL = {"encoder": "shared", "shared_levels": True, "batch_norm": False, "align_corners": False}
_SMALL |= {"learned_upsampling": True}
KINDS = {
    "hd3": {},
    "stereo": {"task": "stereo", **_ONE_WAY},
    "pwc": {"family": "pwc", **_ONE_WAY},
    "upsampled": _SMALL,
    "upsampled_aligned": {"learned_upsampling": True, "batch_norm": False},
    "refined": {**_SMALL, "refiner_width": 4},
    "searched": {**_SMALL, "refiner_width": 4, "fill_width": 4, "halved_frames": True, "patch_search": True},
    "unbiased": {**_SMALL, "refiner_width": 4, "unbiased_refiner": True},
    "signed": {**_SMALL, "refiner_width": 4, "task": "stereo", "signed_disparity": True},
}


def fields(path):
    """At the frames' own size, which no model takes as it is, and scaled down to nearly the same network size."""
    estimator, found = iofpl_jax.load(path), {}
    for size, max_side in (((30, 46), None), ((45, 69), 46)):
        result = estimator(*np.random.RandomState(0).randint(0, 256, (2, *size, 3), np.uint8), max_side=max_side)
        for name in ("flow", "confidence", "backward", "occlusion", "disparity"):
            if (value := getattr(result, name, None)) is not None:
                found[f"{name} {max_side}"] = value
    return found


if __name__ == "__main__":
    from iofpl_jax.weights.exported import write_exported
    from tests import toys

    folder = Path(sys.argv[1])
    for kind in sys.argv[2:]:
        config = toys.model(radius=1, **KINDS[kind])
        write_exported(folder / f"{kind}.npz", toys.weights(config), half=True)
        found = fields(folder / f"{kind}.npz")
        halves = {name: value if value.dtype == bool else np.float16(value) for name, value in found.items()}
        np.savez_compressed(folder / f"{kind}_results.npz", **halves)
