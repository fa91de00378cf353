"""Miniature copies of the public datasets' folders, written with OpenCV and plain bytes, not with the package.

Every value encodes its file's number, so that a test can tell which file was read.
"""

import cv2
import h5py
import numpy as np

SIZE = (12, 16)


def put(path, number, size=SIZE):
    """Frames are grey `number`; flow is (number, −number / 2); disparity is `number`; masks cover the top row."""
    path.parent.mkdir(parents=True, exist_ok=True)
    flow, name = np.full((*size, 2), (number, -number / 2), np.float32), "/".join(path.parts[-5:])
    if path.suffix == ".flo":
        cv2.writeOpticalFlow(str(path), flow)
    elif path.suffix == ".flo5":
        with h5py.File(path, "w") as file:
            file["flow"] = flow.repeat(2, 0).repeat(2, 1)
    elif path.suffix == ".pfm":
        cv2.imwrite(
            str(path), np.dstack([0 * flow[..., 0], flow[..., ::-1]]) if "Flow" in path.name else flow[..., 0].copy()
        )
    elif "/flow_occ" in name or "/flow_noc" in name or "/disp_" in name:
        valid = np.ones(size, np.uint16)
        valid[0] = "noc" not in path.parent.name
        valid[-1] = 0
        codes = valid * 256 * number if "/disp_" in name else np.dstack([valid, 32768 + 64 * flow[..., ::-1]])
        cv2.imwrite(str(path), codes.astype(np.uint16))
    elif any(word in name for word in ("occ_", "occlusions", "obj_map", "invalid")):
        cv2.imwrite(str(path), np.pad(np.full((1, size[1]), 255, np.uint8), ((0, size[0] - 1), (0, 0))))
    else:
        cv2.imwrite(str(path), np.full((*size, 3), number, np.uint8))


def chairs(root):
    for n in range(1, 5):
        for name, number in (("img1.ppm", n), ("img2.ppm", n + 1), ("flow.flo", n)):
            put(root / f"data/{n:05d}_{name}", number)
    (root / "FlyingChairs_train_val.txt").write_text("1\n2\n1\n1\n")


def chairs2(root):
    for part, n in (("train", 1), ("train", 2), ("val", 3)):
        files = {
            "img_0.png": n,
            "img_1.png": n + 1,
            "flow_01.flo": n,
            "flow_10.flo": n + 1,
            "occ_01.png": 0,
            "occ_10.png": 0,
        }
        for name, number in files.items():
            put(root / f"{part}/{n:07d}-{name}", number)


def things_subset(root):
    for part in ("train", "val"):
        for side in ("left", "right"):
            for n in range(1, 6):  # Two sequences: frames 1 to 3, and 4 to 5.
                put(root / f"{part}/image_clean/{side}/{n:07d}.png", n + 100 * (side == "right"))
                put(root / f"{part}/disparity/{side}/{n:07d}.pfm", -n if side == "left" else n)
                for direction, absent in (("future", (3, 5)), ("past", (1, 4))):
                    if n not in absent:
                        put(root / f"{part}/flow/{side}/into_{direction}/{n:07d}.flo", n)


def things(root):
    for sequence in ("TRAIN/A/0000", "TRAIN/B/0000", "TEST/A/0001"):
        for side in ("left", "right"):
            for n in (8, 9, 10):
                for render in ("clean", "final"):
                    put(root / f"frames_{render}pass/{sequence}/{side}/{n:04d}.png", n + 100 * (side == "right"))
                put(root / f"disparity/{sequence}/{side}/{n:04d}.pfm", n)
                for direction in ("Future", "Past"):
                    name = f"OpticalFlowInto{direction}_{n:04d}_{side[0].upper()}.pfm"
                    put(root / f"optical_flow/{sequence}/into_{direction.lower()}/{side}/{name}", n)


def sintel(root):
    for part, scenes in (("training", ("alley_1", "cave_2", "market_5")), ("test", ("wall",))):
        for scene in scenes:
            for n in (1, 2, 3):
                folders = ["clean", "final", *["invalid"] * (part == "training")]
                for folder in folders + ["flow", "occlusions"] * (part == "training" and n < 3):
                    put(root / f"{part}/{folder}/{scene}/frame_{n:04d}.{'flo' if folder == 'flow' else 'png'}", n)


def _kitti(root, left, right, truths):
    for part in ("training", "testing"):
        for n, size in ((1, SIZE), (2, (11, 18))):
            for folder, frame, number in ((left, 10, n), (left, 11, n + 1), (right, 10, n + 100), (right, 11, 0)):
                put(root / f"{part}/{folder}/{n:06d}_{frame}.png", number, size)
            for folder in truths * (part == "training"):
                put(root / f"{part}/{folder}/{n:06d}_10.png", n, size)


def kitti2012(root):
    _kitti(root, "colored_0", "colored_1", ["flow_occ", "flow_noc", "disp_occ", "disp_noc"])


def kitti2015(root):
    _kitti(root, "image_2", "image_3", ["flow_occ", "flow_noc", "disp_occ_0", "disp_noc_0", "obj_map"])


def middlebury(root):
    for scene in ("Beanbags", "Venus"):
        put(root / f"other-data/{scene}/frame10.png", 1)
        put(root / f"other-data/{scene}/frame11.png", 2)
    put(root / "other-gt-flow/Venus/flow10.flo", 1)


def hd1k(root):
    for scene in (0, 1):
        for n in (1, 2, 3):
            put(root / f"hd1k_input/image_2/{scene:06d}_{n:04d}.png", n)
            put(root / f"hd1k_flow_gt/flow_occ/{scene:06d}_{n:04d}.png", n)


def spring(root):
    for part in ("train", "test"):
        for side in ("left", "right"):
            for n in (1, 2, 3):
                put(root / f"{part}/0001/frame_{side}/frame_{side}_{n:04d}.png", n)
                for direction, absent in (("FW", 3), ("BW", 1)):
                    if part == "train" and n != absent:
                        put(root / f"{part}/0001/flow_{direction}_{side}/flow_{direction}_{side}_{n:04d}.flo5", n)


def download(name, parent, folder=None):
    root = parent / (folder or name)
    globals()[name](root)
    return root
