"""Chooses the sheets on which data are shown, time by time."""

from collections.abc import Sequence

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.plotting import sheets, sides
from fracinv.plotting.fits import Fit, Frame
from fracinv.plotting.scene import Domain


def _on_sheets(
    views: Sequence[sheets.Sheet], titles: Sequence[str], fit: Fit, places: Floats
) -> list[Frame]:
    return [Frame(title, view, fit[k], places) for k, title in enumerate(titles) for view in views]


def frames_of_points(
    domain: Domain, titles: Sequence[str], fit: Fit, places: Floats
) -> list[Frame]:
    """Return the frames of a ``(time, place)`` fit."""
    if domain.dim == 3:
        inside = domain.holds(places)
        views = sides.scattered(domain, places[inside])
        return _on_sheets(views, titles, fit[:, inside], places[inside])
    are_pixels = len(places) > sheets.MOST_SENSORS
    view = sheets.with_places(
        sheets.plane(domain), places, np.arange(len(places)), joined=are_pixels
    )
    return _on_sheets([view], titles, fit, places)


def frames_of_nodes(
    domain: Domain, titles: Sequence[str], fit: Fit, nodes: Floats, vertices: Indices
) -> list[Frame]:
    """Return the frames of a ``(time, node)`` fit, of whose nodes some stand for the `vertices`.

    A solid is cut if its inside is seen, and else shows its surface. Nodes that are too sparse to
    form cells or facets are loose points.
    """
    is_read = np.asarray(np.isfinite(fit.data).any(axis=0))
    seen = is_read[vertices]
    at_vertices = fit[:, vertices]
    if domain.dim == 2 and seen.any():
        return _on_sheets([sheets.plane(domain)], titles, at_vertices, domain.points)
    seen = seen & np.isin(np.arange(len(seen)), domain.shown_cells)
    is_inside_seen = is_read.all() or np.delete(seen, domain.facets.ravel()).any()
    if is_inside_seen and _mostly_joined(seen, domain.cells):
        return [_cut(domain, title, at_vertices[k]) for k, title in enumerate(titles)]
    if _mostly_joined(seen, domain.facets) and (views := sides.surfaces(domain, seen)):
        return _on_sheets(views, titles, at_vertices, domain.points)
    return frames_of_points(domain, titles, fit[:, is_read], nodes[is_read])


def _mostly_joined(seen: Mask, simplices: Indices) -> bool:
    """Tell whether most of the seen vertices belong to simplices that are wholly seen."""
    return bool(2 * len(np.unique(simplices[seen[simplices].all(axis=1)])) > seen.sum())


def _cut(domain: Domain, title: str, fit: Fit) -> Frame:
    """Return the widest cut through the peak of the seen part; of equally wide ones, the level."""
    sizes = np.ptp(domain.window, axis=1)
    axis = int(np.flatnonzero(np.isclose(sizes, sizes.min(), atol=0))[-1])
    in_view = np.where(np.isnan(fit.data), np.nan, fit.model)
    sheet = sheets.section(domain, axis, *sheets.peak_of(domain, in_view))
    return Frame(title, sheet, fit, domain.points)
