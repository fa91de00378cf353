"""Every trained row of the paper's five ablation tables, by name, and some at small scale.

    python train.py --config configs/ablation.py:chairs2/stop+sample --workdir runs/row --config.data.root=DATA

A row of a later stage also needs `--config.init_from`: the same variant's run of the stage before.
`iofpl ablate` runs rows over seeds; see docs/studies.md.
Each row is a config with a variant, beside the paper's EPE for it. `iofpl ablate` prints that figure only if
the row is scored on the paper's pairs.
"""

from ml_collections import ConfigDict

from iofpl_jax.errors import unknown
from iofpl_jax.training import load_config

ROWS: dict[str, tuple[str, float | None]] = {
    # Table 1. EPE on Chairs2. The zoo's model trains and validates on FlyingChairs: add --score chairs2:val.
    "chairs2/zoo": ("chairs:zoo", 1.439),
    "chairs2/baseline": ("chairs2:baseline", 1.422),
    **{
        f"chairs2/{words}": (f"chairs2:baseline+{words}", epe)
        for words, epe in (
            ("stop", 1.215),
            ("stop+cues", 1.216),
            ("stop+sample", 1.208),
            ("stop+sample+cues", 1.186),
            ("stop+sample+cues+sad", 1.184),
            ("stop+lmp", 1.193),
            ("stop+sample+cues+lmp", 1.170),
        )
    },
    "chairs2/full": ("chairs2", 1.168),
    # Table 2, pre-trained. EPE on HD³'s list of Things pairs.
    "things/baseline": ("things:baseline", 12.52),
    "things/stop": ("things:baseline+stop", 7.98),
    "things/full": ("things", 7.06),
    "things/full+r8": ("things:r8", 5.77),
    # Table 2, fine-tuned. EPE on Sintel's clean pass.
    "sintel/baseline": ("sintel:baseline", 1.58),
    "sintel/stop": ("sintel:baseline+stop", 1.43),
    "sintel/full": ("sintel", 1.43),
    "sintel/full+r8": ("sintel:r8", 1.19),
    # The table on flow cues. EPE on Chairs2.
    "cues/none": ("chairs2:baseline+stop+sample", 1.208),
    "cues/density": ("chairs2:baseline+stop+sample+density", 1.217),
    "cues/forward-backward": ("chairs2:baseline+stop+sample+forward-backward", 1.202),
    "cues/all": ("chairs2:baseline+stop+sample+cues", 1.186),
    # The table on distillation. EPE on KITTI 2015's training pairs.
    "kitti/pretrained": ("things:r8", 7.09),
    "kitti/baseline": ("kitti:baseline", 1.38),
    "kitti/no-distill": ("kitti:r8+no-distill", 1.18),
    "kitti/distill": ("kitti:r8", 1.14),
    # The table on the search range. EPE on Chairs2.
    **{
        f"range/{mode}+r{radius}{'+lmp' * pooled}": (
            f"chairs2:r{radius}{'+no-sample' * (mode == 'warp')}{'+no-lmp' * (not pooled)}",
            epe,
        )
        for mode, radius, *scores in (
            ("warp", 4, 1.20, 1.17),
            ("warp", 8, 1.16, 1.13),
            ("sample", 4, 1.18, 1.17),
            ("sample", 6, 1.16, 1.14),
            ("sample", 8, 1.17, 1.11),
            ("sample", 10, 1.15, 1.11),
        )
        for pooled, epe in enumerate(scores)
    },
    # Table 1's chain of changes at small scale, for a CPU.
    "small/baseline": ("hd3_small:baseline", None),
    "small/stop": ("hd3_small:baseline+stop", None),
    "small/stop+sample": ("hd3_small:baseline+stop+sample", None),
    "small/stop+sample+cues": ("hd3_small:baseline+stop+sample+cues", None),
    "small/stop+sample+cues+sad": ("hd3_small:no-lmp", None),
    "small/full": ("hd3_small", None),
    # The same with the paper's structure, and max-pooling at several α.
    "study/baseline": ("hd3_study:baseline", None),
    **{
        f"study/{words}": (f"hd3_study:baseline+{words}", None)
        for words in ("stop", "stop+sample", "stop+sample+cues", "stop+sample+cues+sad")
    },
    **{f"study/pool{percent}": (f"hd3_study:pool{percent}", None) for percent in (100, 90, 75, 50)},
    # The same on the paper's five levels.
    "cpu/baseline": ("iofpl_cpu:baseline", None),
    **{
        f"cpu/{words}": (f"iofpl_cpu:baseline+{words}", None)
        for words in ("stop", "stop+sample+cues", "stop+sample+cues+sad")
    },
    "cpu/full": ("iofpl_cpu", None),
    # Sections A.3 and A.4 at small scale. The paper has only curves for them.
    "small-stereo/baseline": ("stereo_small:baseline", None),
    "small-stereo/stop": ("stereo_small:baseline+stop", None),
    "small-pwc/baseline": ("pwc_small:baseline", None),
    "small-pwc/stop": ("pwc_small:baseline+stop", None),
    # The first stage of `default`.
    "shipped/no-stop": ("default:1+no-stop", None),
    "shipped/stop": ("default:1", None),
}
# What the paper's figures of each group of rows were measured on.
BENCHMARKS = {"things": "things_subset", "sintel": "sintel clean", "kitti": "kitti2015"}
BENCHMARKS |= dict.fromkeys(("chairs2", "cues", "range"), "chairs2")


def get_config(row: str = "") -> ConfigDict:
    if row not in ROWS:
        raise unknown("ablation row", row, ROWS)
    return load_config(ROWS[row][0])
