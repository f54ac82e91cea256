"""The norm of a regularised solution against that of its misfit."""

from typing import Any

import numpy as np

from fracinv.arrays import Floats, PathLike
from fracinv.plotting.figures import new_figure, save

# The picture reaches this factor beyond the chosen point in each direction; the far ends are dull.
_REACH = 300.0
# Labels stand at least this share of the picture apart.
_LABEL_GAP = 0.12


def draw_lcurve(
    curve: Floats, chosen: Floats, noise: float | None, title: str, path: PathLike | None
) -> Any:
    """Draw ``(3, point)`` values of μ, misfit and norm, and one such triple that was chosen."""
    figure = new_figure(5.2, 4.2, managed=path is None)
    axes = figure.subplots()
    shown = (curve[1:] > 0).all(axis=0)
    if chosen[1:].all():
        ratios = curve[1:] / chosen[1:, None]
        shown &= ((ratios < _REACH) & (ratios > 1 / _REACH)).all(axis=0)
    mus, misfits, norms = curve[:, shown]
    axes.loglog(misfits, norms, color="C0")
    if chosen[1:].all():
        axes.plot(*chosen[1:], "o", color="C3", label=rf"$\mu$ = {chosen[0]:.3g}", zorder=3)
    if noise:
        axes.axvline(noise, color="0.4", linestyle="--", linewidth=0.8, label="stated noise")
    for index in _labelled(mus, np.log([misfits, norms]).T):
        place = (misfits[index], norms[index])
        axes.plot(*place, ".", color="C0")
        label = rf"$10^{{{np.log10(mus[index]):.0f}}}$"
        axes.annotate(label, place, (4, 4), textcoords="offset points", fontsize=8)
    axes.set(xlabel=r"misfit $\|Gx - y\|$", ylabel=r"solution $\|x\|$", title=title)
    axes.margins(0.08)
    axes.grid(alpha=0.3)
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
    if path is not None:
        save(figure, path)
    return figure


def _labelled(mus: Floats, places: Floats) -> list[int]:
    """Pick powers of ten whose ``(point, 2)`` places leave room for their labels."""
    if not len(mus):
        return []
    places = places / np.ptp(places, axis=0).clip(np.finfo(float).eps)
    picked: list[int] = []
    for index in np.flatnonzero(np.isclose(np.log10(mus), np.log10(mus).round(), rtol=0)):
        if not picked or np.linalg.norm(places[index] - places[picked[-1]]) > _LABEL_GAP:
            picked.append(int(index))
    return picked
