"""Where the nodes of a rectangular table lie among scattered points. On the host, in float64."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from slopejax.errors import InputError
from slopejax.numerics import Number, float_type
from slopejax.pytree import is_traced

_FEWEST_LINES, _MOST_LINES = 256, 1024  # across; there are half as many up


class Layout(NamedTuple):
    """Its shapes follow from the number of points alone."""

    x: Number  # the lines of the table, from the first point
    y: Number
    triangles: Number  # [2 points, 3] of their corners; those to spare have no area
    corners: Number  # [x, y, 3]: of the triangle that holds each node, or that is nearest
    shares: Number  # [x, y, 3]: barycentric coordinates there
    beyond: Number  # [x, y, 2]: how far a node is outside that triangle


def _lines_across(count: int) -> int:
    return int(np.clip(2 ** np.ceil(np.log2(4 * np.sqrt(count))), _FEWEST_LINES, _MOST_LINES))


def _lines(coordinates: np.ndarray, count: int) -> np.ndarray:
    """The points' own if there is room, or else as dense as they are; the rest split the gaps."""
    low, span = coordinates.min(), np.ptp(coordinates)
    own = np.unique(np.round((coordinates - low) / span * 2**19)) / 2**19  # apart in float32
    if len(own) > count - 2:
        own = own[np.linspace(0, len(own) - 1, count // 2).round().astype(int)]
    spare = np.diff(np.round(own * (count - 2 - len(own))))
    inside = np.interp(np.arange(count - 2), np.append(0, np.cumsum(1 + spare)), own)
    return low + span * np.r_[-1, inside, 2]


def _nearest_inside(nodes: np.ndarray, ring: np.ndarray) -> np.ndarray:
    """Of a convex ring that runs anticlockwise: the nodes themselves, if they are in it."""
    sides = list(zip(ring, np.roll(ring, -1, axis=0) - ring, strict=True))
    is_outside = np.zeros(len(nodes), bool)
    for start, along in sides:
        is_outside |= (nodes - start) @ [along[1], -along[0]] > 0
    outside, found = nodes[is_outside], nodes.copy()
    nearest, least = outside.copy(), np.full(len(outside), np.inf)
    for start, along in sides:
        foot = start + np.clip((outside - start) @ along / (along @ along), 0, 1)[:, None] * along
        is_nearer = (squares := ((outside - foot) ** 2).sum(axis=1)) < least
        nearest[is_nearer], least[is_nearer] = foot[is_nearer], squares[is_nearer]
    found[is_outside] = nearest
    return found


def _located(mesh: Any, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangles and shares, by walking from the nearest point; SciPy's own is slow to set up."""
    from scipy.spatial import KDTree

    holders = mesh.vertex_to_simplex[KDTree(mesh.points).query(nodes)[1]]
    shares, walking = np.zeros((len(nodes), 3)), np.arange(len(nodes))
    for _ in range(len(mesh.simplices)):
        x, y = np.moveaxis(
            mesh.points[mesh.simplices[holders[walking]]] - nodes[walking, None], 2, 0
        )
        areas = np.roll(x * np.roll(y, -1, axis=1) - y * np.roll(x, -1, axis=1), -1, axis=1)
        shares[walking] = found = areas / areas.sum(axis=1, keepdims=True)
        onward = mesh.neighbors[holders[walking], found.argmin(axis=1)]
        moves = (found.min(axis=1) < -1e-6) & (onward >= 0)
        if not len(walking := walking[moves]):
            return holders, shares
        holders[walking] = onward[moves]
    raise InputError("the points of a grid of water cannot be triangulated; remove near repeats")


@lru_cache(maxsize=2)
def _layout(raw: bytes) -> Layout:
    from scipy.spatial import ConvexHull, Delaunay

    places = np.frombuffer(raw).reshape(-1, 2)
    places, spans, across = places - places[0], np.ptp(places, axis=0), _lines_across(len(places))
    x, y = _lines(places[:, 0], across), _lines(places[:, 1], across // 2)
    nodes = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
    distinct = np.unique(np.round(places / spans, 7) @ [1, 1j], return_index=True)[1]
    # Points that share lines and circles, as those of a mesh do, slow Qhull many times over.
    nudges = 1e-9 * spans * np.random.default_rng(0).uniform(-1, 1, (len(distinct), 2))
    mesh = Delaunay(places[distinct] + nudges)
    ring = places[ConvexHull(places).vertices]
    # That leaves slivers along a straight side, so keep a little inside.
    anchors = _nearest_inside(nodes, ring + 1e-6 * (ring.mean(axis=0) - ring))
    (holders, shares), triangles = _located(mesh, anchors), distinct[mesh.simplices]
    of_nodes = triangles[holders], shares, nodes - anchors
    triangles = np.pad(triangles, ((0, 2 * len(places) - len(triangles)), (0, 0)))
    return Layout(x, y, triangles, *(part.reshape(len(x), len(y), -1) for part in of_nodes))


def layout_of(places: Number) -> Layout:
    """Traced places are triangulated by a call back to the host."""
    if not is_traced(places):
        return _layout(np.asarray(places, np.float64).tobytes())
    across, real = _lines_across(len(places)), float_type()
    nodes = across, across // 2
    shapes = nodes[:1], nodes[1:], (2 * len(places), 3), (*nodes, 3), (*nodes, 3), (*nodes, 2)
    types = real, real, np.int32, np.int32, real, real

    def on_the_host(places: Number) -> Layout:
        if not np.isfinite(places).all():  # the model's own check then gives it a status
            return Layout(*map(np.ones, shapes, types))
        return Layout(*map(np.asarray, layout_of(np.asarray(places)), types))

    return jax.pure_callback(
        on_the_host,
        Layout(*map(jax.ShapeDtypeStruct, shapes, types)),
        jax.lax.stop_gradient(places),
        vmap_method="sequential",
    )
