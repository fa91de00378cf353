"""The paper's equations as plain float64 loops over one image, written without the package."""

import itertools
import math

import numpy as np


def pixels(array):
    return itertools.product(range(array.shape[0]), range(array.shape[1]))


def tent(distance):
    return max(0.0, 1 - abs(distance))


def read(image, x, y):
    total = np.zeros(image.shape[-1])
    for row, column in itertools.product((math.floor(y), math.floor(y) + 1), (math.floor(x), math.floor(x) + 1)):
        if 0 <= row < image.shape[0] and 0 <= column < image.shape[1]:
            total += tent(x - column) * tent(y - row) * image[row, column]
    return total


def offsets(radius, components):
    steps = range(-radius, radius + 1)
    return [(dx, dy) for dy in (steps if components == 2 else [0]) for dx in steps]


def match_of(flow, y, x):
    return x + float(flow[y, x, 0]), y + (float(flow[y, x, 1]) if flow.shape[-1] == 2 else 0.0)


def inside(image, x, y):
    return 0 <= x <= image.shape[1] - 1 and 0 <= y <= image.shape[0] - 1


def cost_volume(f1, f2, flow, radius, mode, distance):
    window = offsets(radius, flow.shape[-1])
    costs = np.zeros((*f1.shape[:2], len(window)))
    for (y, x), (channel, (dx, dy)) in itertools.product(pixels(f1), enumerate(window)):
        if mode == "sample":
            mx, my = match_of(flow, y, x)
            other = read(f2, mx + dx, my + dy)
        elif inside(f2, x + dx, y + dy) and inside(f2, *match_of(flow, y + dy, x + dx)):
            other = read(f2, *match_of(flow, y + dy, x + dx))
        else:
            other = np.zeros(f2.shape[-1])
        costs[y, x, channel] = np.mean(abs(f1[y, x] - other) if distance == "sad" else f1[y, x] * other)
    return costs


def cues(forward, backward):
    forward_backward, reverse = np.zeros(forward.shape), np.zeros(forward.shape)
    density, outside = np.zeros((*forward.shape[:2], 1)), np.zeros((*forward.shape[:2], 1))
    for y, x in pixels(forward):
        forward_backward[y, x] = -read(backward, *match_of(forward, y, x))
        outside[y, x] = not inside(forward, *match_of(forward, y, x))
        for row, column in pixels(backward):
            mx, my = match_of(backward, row, column)
            density[y, x] += tent(x - mx) * tent(y - my)
            reverse[y, x] -= tent(x - mx) * tent(y - my) * backward[row, column]
        reverse[y, x] = reverse[y, x] / density[y, x] if density[y, x] else 0
    return forward_backward, reverse, density, outside


def density_to_vector(logits, radius, components):
    probability = dict(zip(offsets(radius, components), np.exp(logits) / np.exp(logits).sum(), strict=True))
    shape = [(0, 0), (1, 0), (0, 1), (1, 1)][: 2 * components]
    windows = [[(x + dx, y + dy) for dx, dy in shape] for x, y in probability]
    best = max((w for w in windows if all(p in probability for p in w)), key=lambda w: sum(map(probability.get, w)))
    mass = sum(map(probability.get, best))
    return (sum(probability[point] * np.array(point) for point in best) / mass)[:components], mass


def vector_to_density(vector, radius):
    x, y = [*np.clip(vector, -radius, radius), 0][:2]
    return np.array([tent(x - dx) * tent(y - dy) for dx, dy in offsets(radius, len(vector))])


def divergence(logits, residual, radius):
    predicted = np.exp(logits) / np.exp(logits).sum()
    return sum(t * math.log(t / p) for t, p in zip(vector_to_density(residual, radius), predicted, strict=True) if t)


def max_pool(losses, fraction):
    """Hands out the unit budget of weight greedily, which solves equation 4."""
    budget, total = 1.0, 0.0
    for loss in sorted(losses, reverse=True):
        weight = min(budget, 1 / (fraction * len(losses)))
        total, budget = total + weight * loss, budget - weight
    return total


def directional_derivative(function, point, direction, step=1e-5):
    point = np.asarray(point, np.float64)
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)
