"""Each pixel's flow as its neighbours predict it: an affine motion, fitted to those trusted, near and alike."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from iofpl_jax.ops.acceleration import accelerated
from iofpl_jax.ops.arrays import Flow, larger
from iofpl_jax.ops.native import kernels

Traits = Float[Array, "batch height width traits"]
Fitted = Float[Array, "batch height width components+1"]
Indices = Int[np.ndarray, "_tiles _points"]

_TILE, _WINDOW = 4, 24  # In anchors.
_FEWEST_ANCHORS = 10  # Along the shorter side.
_RIDGE = 0.1  # Neighbours that lie closer together than its root, in anchor spacings, tell little of a slope.
_LOG_LIMIT = 4.0


def anchor_spacing(height: int, width: int) -> int:
    """Never more than two: a model that has met only dense anchors in training trusts sparse ones too much."""
    return 2 if min(height, width) >= 2 * _FEWEST_ANCHORS else 1


@accelerated(kernel=kernels.fit_to_neighbours, gradient=kernels.neighbour_gradients)
@partial(jax.jit, static_argnames="spacing")
def fit_to_neighbours(flow: Flow, traits: Traits, spacing: int) -> Fitted:
    """The fit's value at each pixel, and in one more channel how far the neighbours scatter about their fit.

    They are the 24×24 nearest of a grid of anchors, chosen once for each tile of 4×4. `traits` holds a trust t, a
    log-precision a, and an embedding e. With positions p in anchor spacings, pixel i weighs anchor j by the softmax of

        t(j) − ‖e(i) − e(j)‖² − exp a(i) ‖p(i) − p(j)‖²

    Unlike a weighted mean, a fit carries a zoom or a slanted floor on, past the last pixel that has a match.
    The weights ignore the flow. If they could favour a like flow, the fit would learn to repeat the pixel's own.
    """
    batch, height, width, components = flow.shape
    values = jnp.concatenate([flow / spacing, traits], -1)
    (rows, anchor_rows), (columns, anchor_columns) = _tiles(height, spacing), _tiles(width, spacing)

    def gathered(y: Indices, x: Indices) -> list[Array]:
        """Each tile's points, along the last axis. Positions start at its first pixel, so that squares stay small."""
        places = jnp.asarray(y * width)[:, None, :, None] + jnp.asarray(x)[None, :, None, :]
        axes = (x - columns[:, :1])[None, :, None, :], (y - rows[:, :1])[:, None, :, None]
        count, flat = y.shape[1] * x.shape[1], values.reshape(batch, height * width, -1)
        points = jnp.take(flat, places.ravel(), axis=1, mode="clip").reshape(-1, count, values.shape[-1]).swapaxes(1, 2)
        positions = [jnp.broadcast_to(np.float32(axis / spacing), (batch, *places.shape)) for axis in axes]
        position = jnp.concatenate([each.reshape(-1, 1, count) for each in positions], 1)
        return [position, *jnp.split(points, np.cumsum([components, 1, 1]), axis=1)]

    fitted = _fit(gathered(rows, columns), gathered(anchor_rows, anchor_columns)).swapaxes(1, 2)
    tiles = fitted.reshape(batch, len(rows), len(columns), rows.shape[1], -1).swapaxes(2, 3)
    return spacing * tiles.reshape(batch, rows.size, columns.size, -1)[:, :height, :width]


def _tiles(size: int, spacing: int) -> tuple[Indices, Indices]:
    """Along one axis: each tile's pixels, and its anchors. At the ends, the window shifts instead of shrinking."""
    anchors, starts = np.arange(spacing // 2, size, spacing), np.arange(0, size, _TILE * spacing)[:, None]
    window = min(_WINDOW, len(anchors))
    first = np.clip(starts // spacing - (_WINDOW - _TILE) // 2, 0, len(anchors) - window)
    return np.minimum(starts + np.arange(_TILE * spacing), size - 1), anchors[first + np.arange(window)]


def _fit(pixels: list[Array], anchors: list[Array]) -> Float[Array, "tiles _ pixels"]:
    def square(vectors: Array) -> Array:
        return jnp.square(vectors).sum(1, keepdims=True)

    (position, own, _, log_precision, embedding), (p, f, trust, _, e) = pixels, anchors
    a = jnp.exp(-larger(-log_precision, -_LOG_LIMIT))
    # Terms of i alone cancel in the softmax, and the rest is one product.
    queries = jnp.concatenate([2 * embedding, 2 * a * position, -a, jnp.ones_like(a)], 1)
    keys = jnp.concatenate([e, p, square(p), trust - square(e)], 1)

    usual = jax.lax.stop_gradient(own.mean(2, keepdims=True))  # The squares of a fast flow would drown its scatter.
    (x, y), f = jnp.split(p, 2, axis=1), f - usual
    means = attended(queries, keys, jnp.concatenate([x, y, x * x, x * y, y * y, square(f), f, x * f, y * f], 1))
    return _solve(means, position) + jnp.pad(usual, ((0, 0), (0, 1), (0, 0)))


def _attended_tile(queries: Array, keys: Array, values: Array) -> Array:
    logits = jnp.matmul(queries.T, keys, precision="highest")
    weights = jnp.exp(larger(logits - jax.lax.stop_gradient(logits.max(-1, keepdims=True)), -40.0))
    sums = jnp.matmul(weights, jnp.concatenate([jnp.ones_like(values[:1]), values]).T, precision="highest")
    return (sums[:, 1:] / sums[:, :1]).T


@accelerated(accelerator=jax.vmap(_attended_tile))
def attended(
    queries: Float[Array, "tiles c pixels"],
    keys: Float[Array, "tiles c anchors"],
    values: Float[Array, "tiles k anchors"],
) -> Float[Array, "tiles k pixels"]:
    """For each query, the mean of the values under the softmax of its products with the keys. A tile fits the cache."""
    return jax.lax.map(lambda tile: _attended_tile(*tile), (queries, keys, values))


def _solve(means: Float[Array, "tiles moments pixels"], position: Float[Array, "tiles 2 pixels"]) -> Array:
    """Ridge regression of f on (x, y), from the means of x, y, x², xy, y², ‖f‖², f, xf and yf."""
    x, y, xx, xy, yy, ff = jnp.split(means[:, :6], 6, axis=1)
    f, xf, yf = jnp.split(means[:, 6:], 3, axis=1)
    xx, xy, yy, xf, yf = xx - x * x + _RIDGE, xy - x * y, yy - y * y + _RIDGE, xf - x * f, yf - y * f
    determinant = xx * yy - xy * xy
    along_x, along_y = (yy * xf - xy * yf) / determinant, (xx * yf - xy * xf) / determinant
    value = f + along_x * (position[:, :1] - x) + along_y * (position[:, 1:] - y)
    unexplained = ff - (f * f + along_x * xf + along_y * yf).sum(1, keepdims=True)
    return jnp.concatenate([value, jnp.sqrt(larger(unexplained, 0.0) + 1e-4)], axis=1)
