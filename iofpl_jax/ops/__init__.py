"""Pure array functions, usable alone under `jit`, `vmap` and `grad`.

Arrays are channels-last, with any number of leading axes or none.
Flow is (u, v) in pixels, u to the right and v down; stereo flow is u alone.
"""

from iofpl_jax.ops.cost_volumes import cost_volume
from iofpl_jax.ops.cues import FlowCues, flow_cues, occlusion
from iofpl_jax.ops.densities import confidence, density_to_vector, vector_to_density
from iofpl_jax.ops.native import pure_jax
from iofpl_jax.ops.resizing import resize, resize_flow
from iofpl_jax.ops.sampling import bilinear_sample, splat, warp

__all__ = [
    "FlowCues",
    "bilinear_sample",
    "confidence",
    "cost_volume",
    "density_to_vector",
    "flow_cues",
    "occlusion",
    "pure_jax",
    "resize",
    "resize_flow",
    "splat",
    "vector_to_density",
    "warp",
]
