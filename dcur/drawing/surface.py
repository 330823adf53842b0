"""Values at the nodes of a mesh as an image, by linear interpolation on a Delaunay triangulation.

The data holds no connectivity, so a hole or a bay is known only by its triangles, which are far
longer than the others at their corners.
"""

from dataclasses import dataclass

import numpy as np

from dcur.drawing.thinning import IMAGE_SIDE
from dcur.linalg.matrices import Array, Indices

_HOLE_EDGE = 2.5  # times the usual edge nearby; the diagonal of a square cell has 1.4
_MOST_IN_A_SPECK = 5  # triangles; the rim of a true hole has too many nodes for so few


@dataclass(frozen=True)
class Surface:
    """The map from values at n nodes to the p pixels of an image that lie inside the mesh."""

    x_edges: Array
    y_edges: Array
    pixels: Indices  # of shape (p,): flat positions in the image
    corners: Indices  # of shape (p, 3): the nodes of the triangle around each pixel
    weights: Array  # of shape (p, 3): barycentric coordinates
    strays: Indices  # the nodes that are in no triangle

    @staticmethod
    def of(x: Array, y: Array, aspect: float) -> "Surface | None":
        """Triangulate nodes, or return None if they lie on a line.

        A unit of y is ``aspect`` times as long as one of x.
        """
        from scipy.spatial import Delaunay, QhullError  # slow to import, and a fit needs neither

        origin = np.array([x.min(), y.min()])
        units = np.array([1, aspect]) / max(np.ptp(x), aspect * np.ptp(y))
        try:
            mesh = Delaunay((np.column_stack([x, y]) - origin) * units)
        except QhullError:
            return None
        is_solid = _is_solid(mesh.points, mesh.simplices)
        is_solid |= _in_specks(~is_solid, mesh.neighbors)

        x_edges, y_edges = (np.linspace(own.min(), own.max(), IMAGE_SIDE + 1) for own in (x, y))
        centres = np.meshgrid(*((edges[1:] + edges[:-1]) / 2 for edges in (x_edges, y_edges)))
        points = (np.stack(centres, axis=-1).reshape(-1, 2) - origin) * units
        triangles = mesh.find_simplex(points)
        pixels = np.flatnonzero((triangles >= 0) & is_solid[triangles])
        affine = mesh.transform[triangles[pixels]]
        first_two = np.einsum("pij,pj->pi", affine[:, :2], points[pixels] - affine[:, 2])
        weights = np.column_stack([first_two, 1 - first_two.sum(axis=1)])

        strays = np.setdiff1d(mesh.simplices, mesh.simplices[is_solid])
        return Surface(x_edges, y_edges, pixels, mesh.simplices[triangles[pixels]], weights, strays)

    def interpolated(self, values: Array) -> Array:
        """Return the image of values at the nodes. It is NaN outside, and around a missing one."""
        linear = np.einsum("pi,pi->p", values[self.corners], self.weights)
        return self._image(np.where(np.isnan(linear), self._nearest(values), linear), np.nan)

    def flagged(self, flags: Array) -> Array:
        """Return the image that is True around the flagged nodes."""
        return self._image(self._nearest(flags), False)

    def _nearest(self, values: Array) -> Array:
        return values[self.corners[np.arange(len(self.pixels)), self.weights.argmax(axis=1)]]

    def _image(self, inside: Array, outside: float) -> Array:
        image = np.full(IMAGE_SIDE**2, outside)
        image[self.pixels] = inside
        return image.reshape(IMAGE_SIDE, IMAGE_SIDE)


def _in_specks(is_long: Array, neighbours: Indices) -> Array:
    """Flag the long triangles that lie in small groups inside the mesh, where it is merely uneven.

    ``neighbours`` has the three triangles beside each, or -1 at the outer edge.
    """
    from scipy.sparse import coo_matrix, csgraph

    is_outer = neighbours < 0
    own, side = np.nonzero(is_long[:, None] & is_long[neighbours] & ~is_outer)
    links = coo_matrix((np.ones(len(own)), (own, neighbours[own, side])), (len(is_long),) * 2)
    _, groups = csgraph.connected_components(links, directed=False)
    is_speck = np.bincount(groups) <= _MOST_IN_A_SPECK
    is_speck[groups[is_outer.any(axis=1)]] = False
    return is_long & is_speck[groups]


def _is_solid(points: Array, triangles: Indices) -> Array:
    """Flag the triangles that span no hole.

    Sizes are compared with those nearby, so a graded or a stretched mesh stays whole.
    """
    sides = points[triangles] - points[np.roll(triangles, 1, axis=1)]
    longest = np.linalg.norm(sides, axis=2).max(axis=1)
    # At a node on the rim of a hole, the lower median is still that of the mesh's own triangles.
    nodes = triangles.ravel()
    sizes = longest.repeat(3)
    counts = np.bincount(nodes, minlength=len(points))
    middles = np.cumsum(counts) - counts + (counts - 1) // 2
    usual = sizes[np.lexsort((sizes, nodes))][middles]
    return longest <= _HOLE_EDGE * np.median(usual[triangles], axis=1)
