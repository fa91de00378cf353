"""A velocity field and its vorticity, as a figure."""

import numpy as np
from jaxtyping import Float

from iofpl_jax.io.files import PathLike
from iofpl_jax.viz.plots import figure

Velocity = Float[np.ndarray, "height width 2"]

_ARROWS = 24  # Along the longer side.


def vorticity(velocity: Velocity, spacing: float) -> Float[np.ndarray, "height width"]:
    """Positive where the field turns anticlockwise as the frames show it. With y downwards, that is ∂u/∂y − ∂v/∂x."""
    if min(velocity.shape[:2]) < 2:
        return np.full(velocity.shape[:2], np.nan)
    return np.gradient(velocity[..., 0], spacing, axis=0) - np.gradient(velocity[..., 1], spacing, axis=1)


def plot_mean_field(velocity: Velocity, spacing: float, pixel: float, units: tuple[str, str], path: PathLike) -> None:
    """`spacing` and `pixel` are the sides of a cell and of a pixel; `units` are theirs and the velocity's."""
    (height, width, _), (length_unit, speed_unit) = velocity.shape, units
    speed, spin = np.linalg.norm(velocity, axis=-1), vorticity(velocity, spacing)
    fastest, strongest = (np.percentile(np.nan_to_num(abs(values)), 99) or 1 for values in (speed, spin))
    frame = {"extent": np.array([0, width, height, 0]) * spacing - pixel / 2, "interpolation": "nearest"}
    every = max(height, width, _ARROWS) // _ARROWS
    y, x = np.mgrid[every // 2 : height : every, every // 2 : width : every]
    with figure(path, 2, grid=False) as (left, right):
        images = left.imshow(speed, vmin=0, vmax=fastest, **frame)
        left.figure.colorbar(images, label=f"mean speed ({speed_unit})")
        centres = ((index + 0.5) * spacing - pixel / 2 for index in (x, y))
        arrows = {"angles": "xy", "scale_units": "xy", "scale": 1.1 * fastest / (every * spacing), "pivot": "middle"}
        left.quiver(*centres, *np.moveaxis(velocity[y, x], -1, 0), color="white", edgecolor="k", lw=0.3, **arrows)
        images = right.imshow(spin, "RdBu_r", vmin=-strongest, vmax=strongest, **frame)
        right.figure.colorbar(images, label=f"vorticity, anticlockwise (1/{'s' if length_unit == 'm' else 'pair'})")
        for axes in (left, right):
            axes.set(xlabel=f"x ({length_unit})", ylabel=f"y ({length_unit})", facecolor="grey")
            axes.locator_params(nbins=5)
