"""The compiled loop that draws slates from a softmax. Importing this module imports numba."""

import math

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.compiled import compiled, inlined


def sample(
    scores: Array, temperature: float, first: Array, uniforms: Array, repeats: bool = False
) -> Array:
    """(n, l) items drawn by the inverse CDF; -1 once none is left."""
    out, work = np.full(uniforms.shape, -1), np.empty((2, scores.shape[1]))
    _draw(scores, temperature, first, uniforms.astype(float, copy=False), repeats, out, work)
    return out


@compiled
def _draw(
    scores: Array,
    temperature: float,
    first: Array,
    uniforms: Array,
    repeats: bool,
    out: Array,
    work: Array,
) -> None:
    """A draw takes its item's mass off the running sums. They are added up anew before that would
    cancel, and the masses are worked out anew before they underflow."""
    mass, sums, width = work[0], work[1], scores.shape[1]
    for row in range(len(scores)):
        for a in range(width):
            mass[a] = first[row, a]
        left = added = 0.0
        for slot in range(uniforms.shape[1]):
            if left <= 1e-4 * added:
                added = _add_up(mass, sums)
                if added < 1e-200:
                    _renew(scores[row], temperature, out[row, :slot], mass)
                    added = _add_up(mass, sums)
                if added == 0:
                    break
            point, chosen = uniforms[row, slot] * sums[width - 1], 0
            for a in range(width - 1):
                chosen += sums[a] <= point
            while mass[chosen] == 0:  # by rounding
                chosen = (chosen + width - 1) % width
            out[row, slot] = chosen
            if not repeats:
                taken, mass[chosen] = mass[chosen], 0.0
                for a in range(width):
                    sums[a] -= taken if a >= chosen else 0.0
            left = sums[width - 1]


@inlined
def _add_up(mass: Array, sums: Array) -> float:
    running = 0.0
    for a in range(len(mass)):
        running += mass[a]
        sums[a] = running
    return running


@inlined
def _renew(score: Array, temperature: float, drawn: Array, mass: Array) -> None:
    for a in range(len(mass)):
        mass[a] = score[a]
    for j in range(len(drawn)):
        mass[drawn[j]] = -math.inf
    peak = -math.inf
    for a in range(len(mass)):
        peak = max(peak, mass[a])
    for a in range(len(mass)):
        mass[a] = math.exp((mass[a] - peak) / temperature) if peak > -math.inf else 0.0
