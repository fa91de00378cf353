"""Every trained row of the paper's five ablation tables, by name, and some at small scale.

    python train.py --config configs/ablation.py:chairs2/stop+sample --workdir runs/row --config.data.root=DATA

A row of a later stage also needs `--config.init_from`: the same variant's run of the stage before.
`iofpl ablate` runs rows over seeds; see docs/how-to/ablate.md.
It prints the paper's figures for a row where it is scored on the paper's pairs.
"""

from ml_collections import ConfigDict

from iofpl_jax.errors import unknown
from iofpl_jax.training import load_config

ROWS: dict[str, str] = {
    # Table 1. The zoo's model trains and validates on FlyingChairs.
    "chairs2/zoo": "chairs:zoo",
    "chairs2/baseline": "chairs2:baseline",
    **{
        f"chairs2/{words}": f"chairs2:baseline+{words}"
        for words in (
            *("stop", "stop+cues", "stop+sample", "stop+sample+cues", "stop+sample+cues+sad"),
            *("stop+lmp", "stop+sample+cues+lmp"),
        )
    },
    "chairs2/full": "chairs2",
    # Table 2, pre-trained.
    "things/baseline": "things:baseline",
    "things/stop": "things:baseline+stop",
    "things/full": "things",
    "things/full+r8": "things:r8",
    # Table 2, fine-tuned.
    "sintel/baseline": "sintel:baseline",
    "sintel/stop": "sintel:baseline+stop",
    "sintel/full": "sintel",
    "sintel/full+r8": "sintel:r8",
    # The table on flow cues.
    "cues/none": "chairs2:baseline+stop+sample",
    "cues/density": "chairs2:baseline+stop+sample+density",
    "cues/forward-backward": "chairs2:baseline+stop+sample+forward-backward",
    "cues/all": "chairs2:baseline+stop+sample+cues",
    # The table on distillation.
    "kitti/pretrained": "things:r8",
    "kitti/baseline": "kitti:baseline",
    "kitti/no-distill": "kitti:r8+no-distill",
    "kitti/distill": "kitti:r8",
    # The table on the search range.
    **{
        f"range/{mode}+r{radius}{pooling}": f"chairs2:no-sample+no-lmp+r{radius}{sampling}{pooling}"
        for mode, sampling, radii in (("warp", "", (4, 8)), ("sample", "+sample", (4, 6, 8, 10)))
        for radius in radii
        for pooling in ("", "+lmp")
    },
    # Table 1's chain of changes at small scale, for a CPU.
    "small/baseline": "hd3_small:baseline",
    "small/stop": "hd3_small:baseline+stop",
    "small/stop+sample": "hd3_small:baseline+stop+sample",
    "small/stop+sample+cues": "hd3_small:baseline+stop+sample+cues",
    "small/stop+sample+cues+sad": "hd3_small:no-lmp",
    "small/full": "hd3_small",
    # The same with the paper's structure, and max-pooling at several α.
    "study/baseline": "hd3_study:baseline",
    **{
        f"study/{words}": f"hd3_study:baseline+{words}"
        for words in ("stop", "stop+sample", "stop+sample+cues", "stop+sample+cues+sad")
    },
    **{f"study/pool{percent}": f"hd3_study:pool{percent}" for percent in (100, 90, 75, 50)},
    # The same on the paper's five levels.
    "cpu/baseline": "iofpl_cpu:baseline",
    **{f"cpu/{words}": f"iofpl_cpu:baseline+{words}" for words in ("stop", "stop+sample+cues", "stop+sample+cues+sad")},
    "cpu/full": "iofpl_cpu",
    # Sections A.3 and A.4 at small scale. The paper has only curves for them.
    "small-stereo/baseline": "stereo_small:baseline",
    "small-stereo/stop": "stereo_small:baseline+stop",
    "small-pwc/baseline": "pwc_small:baseline",
    "small-pwc/stop": "pwc_small:baseline+stop",
    # The first stage of `default`.
    "shipped/no-stop": "default:1+no-stop",
    "shipped/stop": "default:1",
}


def get_config(row: str = "") -> ConfigDict:
    if row not in ROWS:
        raise unknown("ablation row", row, ROWS)
    return load_config(ROWS[row])
