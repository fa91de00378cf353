"""Models' errors beside OpenCV's DIS, with one setting for all data.

python -m benchmarks.accuracy DATA [MODEL ...]

See `real_sets` for DATA.
"""

import argparse

import cv2
import numpy as np
import skimage.data

import iofpl_jax
from benchmarks.real_pairs import STEREO_SETS, Method, flow_of, mean_error, real_sets
from benchmarks.timing import print_header, print_row
from iofpl_jax.weights.shipped import SHIPPED

_SHIFT = 150


def shifted_photo() -> tuple[np.ndarray, np.ndarray]:
    """Two 436×1024 frames whose content moves 150 px to the right."""
    photo = np.hstack([skimage.data.astronaut()[:436], cv2.resize(skimage.data.coffee(), (662, 436))])
    return np.ascontiguousarray(photo[:, _SHIFT:]), np.ascontiguousarray(photo[:, :-_SHIFT])


def _dis(full_size: bool) -> Method:
    dis = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    if full_size:  # The preset stops at half size, which makes it a weak peer on small motion.
        dis.setFinestScale(0)
    return lambda *frames: dis.calc(*(cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY) for frame in frames), None)


def main(root: str, models: list[str]) -> None:
    estimators = {name: iofpl_jax.load(name) for name in models}
    methods = {"DIS": _dis(full_size=False), "DIS, full size": _dis(full_size=True)}
    methods |= {name: flow_of(estimator) for name, estimator in estimators.items()}
    sets, photos = real_sets(root), shifted_photo()
    print_header("EPE (px)", *(f"{name}, {len(pairs)}" for name, pairs in sets.items()), f"{_SHIFT} px shift, in view")
    for name, method in methods.items():
        is_stereo = name in estimators and estimators[name].config.task == "stereo"
        cells = [
            f"{mean_error(method, kind, sets[kind]):.3f}" if kind in STEREO_SETS or not is_stereo else ""
            for kind in sets
        ]
        leftwards = np.linalg.norm(method(*photos[::-1]) + np.array([_SHIFT, 0]), axis=-1)[:, _SHIFT:]
        print_row(name, *cells, f"{leftwards.mean():.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("root")
    parser.add_argument("models", nargs="*", default=[*SHIPPED])
    main(**vars(parser.parse_args()))
