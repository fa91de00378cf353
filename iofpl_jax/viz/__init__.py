"""Flow colours, panels and plots."""

from iofpl_jax.viz.colours import error_to_rgb, flow_to_rgb
from iofpl_jax.viz.panels import draw_arrows, panel

__all__ = ["draw_arrows", "error_to_rgb", "flow_to_rgb", "panel"]
