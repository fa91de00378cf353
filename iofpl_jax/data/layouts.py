"""Each public dataset's layout, described once. Loading, splits, checks and TFDS builders derive from this.

In a path, `{n}` is a frame number and `{next}` the one after it. Other names in braces are set by a variant
(see `Layout.variants`) or else match anything.
"""

from dataclasses import dataclass, field

from iofpl_jax.data.sample import Task
from iofpl_jax.errors import InputError, unknown

Variants = dict[str, dict[str, str]]


@dataclass(frozen=True)
class Layout:
    folders: tuple[str, ...]
    """What the unpacked download is usually called."""
    files: dict[str, dict[str, str]]
    """For each task, the path of each role. `frame1`, `frame2` and `truth` are required, the others optional."""
    variants: tuple[Variants, ...]
    """Groups of split words, each with the path variables that it sets. The first group is train, val, test."""
    counts: dict[str, dict[str, int]] = field(default_factory=dict)
    """For each task, the published number of pairs in some splits."""
    defaults: tuple[str, ...] = ()
    """Words that a split implies unless it names another of their group, or `all`."""
    split_file: str = ""
    """Tells training pairs (1) from validation pairs (2), in place of the paths."""
    fold_by: str = ""
    """A variable whose pairs stay together in a fold."""
    sparse: bool = False
    truth_past_the_end: bool = False
    """A sequence's last frame has ground truth, although no frame follows it."""
    partly_labelled: bool = False
    """Some frames have no flow by design."""
    truth_step: int = 1
    disparity_sign: int = 1
    signed_disparity: bool = False
    """It may have either sign, or be stored as flow."""
    both_directions: bool = False
    """The paper scores the backward flow too."""


def _kitti(year: int, left: str, right: str, disparity_suffix: str, train: int, test: int) -> Layout:
    def files(second: str, truth: str) -> dict[str, str]:
        return {
            "frame1": f"{{part}}/{left}/{{n}}_10.png",
            "frame2": f"{{part}}/{second}.png",
            "truth": f"{{part}}/{truth.format('occ')}/{{n}}_10.png",
            "visible_truth": f"{{part}}/{truth.format('noc')}/{{n}}_10.png",
            **({"foreground": "{part}/obj_map/{n}_10.png"} if year == 2015 else {}),
        }

    counts = {"train": train, "test": test}
    download = "data_scene_flow" if year == 2015 else "data_stereo_flow"
    return Layout(
        folders=(f"KITTI_{year}", f"KITTI/{year}", download, "KITTI"),
        files={
            "flow": files(f"{left}/{{n}}_11", "flow_{}"),
            "stereo": files(f"{right}/{{n}}_10", f"disp_{{}}{disparity_suffix}"),
        },
        variants=({"train": {"part": "training"}, "test": {"part": "testing"}},),
        counts={"flow": counts, "stereo": counts},
        sparse=True,
    )


_TRAIN_VAL: Variants = {"train": {"part": "train"}, "val": {"part": "val"}}
_SIDES: Variants = {"left": {"side": "left", "letter": "L"}, "right": {"side": "right", "letter": "R"}}
_PASSES: Variants = {"clean": {"pass": "clean"}, "final": {"pass": "final"}}

LAYOUTS = {
    "chairs": Layout(
        folders=("FlyingChairs_release", "FlyingChairs", "FlyingChairs/FlyingChairs_release"),
        files={"flow": {"frame1": "data/{n}_img1.ppm", "frame2": "data/{n}_img2.ppm", "truth": "data/{n}_flow.flo"}},
        variants=({"train": {}, "val": {}},),
        counts={"flow": {"train": 22232, "val": 640, "all": 22872}},
        split_file="FlyingChairs_train_val.txt",
    ),
    "chairs2": Layout(
        folders=("FlyingChairs2",),
        files={
            "flow": {
                "frame1": "{part}/{n}-img_0.png",
                "frame2": "{part}/{n}-img_1.png",
                "truth": "{part}/{n}-flow_01.flo",
                "backward": "{part}/{n}-flow_10.flo",
                "occluded": "{part}/{n}-occ_01.png",
                "backward_occluded": "{part}/{n}-occ_10.png",
            }
        },
        variants=(_TRAIN_VAL,),
        both_directions=True,
    ),
    "things_subset": Layout(
        folders=("FlyingThings3D_subset",),
        files={
            # Frames are numbered across sequences, so only a flow file shows that two of them are a pair.
            "flow": {
                "frame1": "{part}/image_clean/{side}/{n}.png",
                "frame2": "{part}/image_clean/{side}/{next}.png",
                "truth": "{part}/flow/{side}/into_future/{n}.flo",
                "backward": "{part}/flow/{side}/into_past/{next}.flo",
            },
            "stereo": {
                "frame1": "{part}/image_clean/left/{n}.png",
                "frame2": "{part}/image_clean/right/{n}.png",
                "truth": "{part}/disparity/left/{n}.pfm",
            },
        },
        variants=(_TRAIN_VAL, _SIDES),
        counts={"flow": {"train": 19640}, "stereo": {"train": 21818}},
        defaults=("left",),
        partly_labelled=True,
        disparity_sign=-1,
        both_directions=True,
    ),
    "things": Layout(
        folders=("FlyingThings3D",),
        files={
            "flow": {
                "frame1": "frames_{pass}pass/{part}/{set}/{scene}/{side}/{n}.png",
                "frame2": "frames_{pass}pass/{part}/{set}/{scene}/{side}/{next}.png",
                "truth": "optical_flow/{part}/{set}/{scene}/into_future/{side}/OpticalFlowIntoFuture_{n}_{letter}.pfm",
                "backward": (
                    "optical_flow/{part}/{set}/{scene}/into_past/{side}/OpticalFlowIntoPast_{next}_{letter}.pfm"
                ),
            },
            "stereo": {
                "frame1": "frames_{pass}pass/{part}/{set}/{scene}/left/{n}.png",
                "frame2": "frames_{pass}pass/{part}/{set}/{scene}/right/{n}.png",
                "truth": "disparity/{part}/{set}/{scene}/left/{n}.pfm",
            },
        },
        variants=({"train": {"part": "TRAIN"}, "val": {"part": "TEST"}}, _PASSES, _SIDES),
        counts={"stereo": {"train:clean": 22390, "train:final": 22390}},
        defaults=("left",),
        fold_by="scene",
        truth_past_the_end=True,
        both_directions=True,
    ),
    "sintel": Layout(
        folders=("MPI-Sintel-complete", "MPI-Sintel"),
        files={
            "flow": {
                "frame1": "{part}/{pass}/{scene}/frame_{n}.png",
                "frame2": "{part}/{pass}/{scene}/frame_{next}.png",
                "truth": "{part}/flow/{scene}/frame_{n}.flo",
                "occluded": "{part}/occlusions/{scene}/frame_{n}.png",
            }
        },
        variants=({"train": {"part": "training"}, "test": {"part": "test"}}, _PASSES),
        counts={"flow": {"train:clean": 1041, "train:final": 1041, "test:clean": 552, "test:final": 552}},
        fold_by="scene",
    ),
    "kitti2012": _kitti(2012, "colored_0", "colored_1", "", train=194, test=195),
    "kitti2015": _kitti(2015, "image_2", "image_3", "_0", train=200, test=200),
    "middlebury": Layout(
        folders=(),
        files={
            "flow": {
                "frame1": "other-data/{scene}/frame10.png",
                "frame2": "other-data/{scene}/frame11.png",
                "truth": "other-gt-flow/{scene}/flow10.flo",
            }
        },
        variants=({"train": {}},),
        counts={"flow": {"train": 8}},
        partly_labelled=True,
    ),
    "hd1k": Layout(
        folders=("hd1k_full_package",),
        files={
            "flow": {
                "frame1": "hd1k_input/image_2/{scene}_{n}.png",
                "frame2": "hd1k_input/image_2/{scene}_{next}.png",
                "truth": "hd1k_flow_gt/flow_occ/{scene}_{n}.png",
            }
        },
        variants=({"train": {}},),
        fold_by="scene",
        sparse=True,
        truth_past_the_end=True,
    ),
    "spring": Layout(
        folders=(),
        files={
            "flow": {
                "frame1": "{part}/{scene}/frame_{side}/frame_{side}_{n}.png",
                "frame2": "{part}/{scene}/frame_{side}/frame_{side}_{next}.png",
                "truth": "{part}/{scene}/flow_FW_{side}/flow_FW_{side}_{n}.flo5",
                "backward": "{part}/{scene}/flow_BW_{side}/flow_BW_{side}_{next}.flo5",
            }
        },
        variants=({"train": {"part": "train"}, "test": {"part": "test"}}, _SIDES),
        fold_by="scene",
        truth_step=2,
    ),
    # A user's own pairs: the list file gives the paths.
    "list": Layout(
        folders=(), files={"flow": {}, "stereo": {}}, variants=({"train": {}, "test": {}},), signed_disparity=True
    ),
}

DATASET_NAMES = ("synthetic", *LAYOUTS)


def layout_of(name: str, task: Task) -> Layout:
    if name not in LAYOUTS:
        raise unknown("dataset", name, DATASET_NAMES)
    if task not in LAYOUTS[name].files:
        able = ", ".join(other for other, layout in LAYOUTS.items() if task in layout.files)
        raise InputError(f"{name} has no {task} pairs, so it does not suit a {task} model. Use one of: {able}.")
    return LAYOUTS[name]
