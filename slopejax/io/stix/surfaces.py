"""A calculation's given surface, or the ranges that its search covers."""

from itertools import product
from typing import Any

import numpy as np

from slopejax.io.stix import shapes
from slopejax.io.stix.archive import Node
from slopejax.io.stix.contents import Calculation
from slopejax.io.stix.draft import Draft, Noted, bare
from slopejax.io.stix.stage import Stage

Table = dict[str, Any]
_POINTS = [11, 11, 7]  # the ranges are narrow, and a surveyed section is slow to slice
_MARGIN = 0.1  # of a slide's width: how far past the ends that were tried a search may go


def surface_in(holder: Node) -> Table | None:
    """Of a result, or of the settings of one Bishop or Spencer calculation."""
    if (circle := holder["Circle"])["Radius"].is_given:
        return {"circle": [*circle["Center"].point, circle["Radius"].number]}
    if holder["SlipPlane"].is_given and len(points := holder["SlipPlane"].points) > 1:
        return {"polyline": shapes.rightward(points).tolist()}
    return None


def _slides_of_circles(stage: Stage, circles: list) -> np.ndarray:
    """For those that cut a slide: rows of the x of both ends, the lowest level, and the depth.

    Other shapes have such rows too, with a depth of 0.
    """
    own = np.array(circles, float).reshape(-1, 3)
    ends = shapes.circle_ends(stage.ground, own)
    x, (xc, yc, radius) = np.linspace(ends[:, 0], ends[:, 1], 41), own.T
    under = yc - np.sqrt(np.maximum(radius**2 - (x - xc) ** 2, 0))
    depths = (shapes.height_of(stage.ground, x) - under).max(axis=0)
    return np.column_stack([ends, yc - radius, depths])[np.isfinite(ends[:, 0]) & (radius > 0)]


def _slides_of_arcs(stage: Stage, firsts: list, seconds: list, level: float) -> np.ndarray:
    """Of Uplift-Van: an arc about each of two centres, joined along a level."""
    left, right = sorted((firsts, seconds), key=lambda centres: np.mean(centres, axis=0)[0])
    ends = [
        _slides_of_circles(stage, [(x, y, y - level) for x, y in centres])[:, side]
        for side, centres in enumerate((left, right))
    ]
    return np.reshape([(a, b, level, 0) for a, b in product(*ends) if a < b], (-1, 4))


def _slide_of_points(points: list) -> np.ndarray:
    x, y = np.reshape(points, (-1, 2)).T
    return np.array([[x.min(), x.max(), y.min(), 0]]) if len(x) > 1 else np.zeros((0, 4))


def _stored_slide(stage: Stage, result: Node) -> np.ndarray:
    if result["TangentLine"].is_given:
        centres = ([result[key].point] for key in ("LeftCenter", "RightCenter"))
        return _slides_of_arcs(stage, next(centres), next(centres), result["TangentLine"].number)
    surface = surface_in(result) or {}
    if "circle" in surface:
        return _slides_of_circles(stage, [surface["circle"]])
    return _slide_of_points(surface.get("polyline", []))


def _steps(start: float, holder: Node, key: str) -> np.ndarray:
    count = max(int(holder[key].number), 1)
    return np.linspace(start, start + (count - 1) * holder["Space"].number, min(count, 9))


def _grid(stage: Stage, own: Node) -> np.ndarray:
    grid, lines = own["SearchGrid"], own["TangentLines"]
    x, y = grid["BottomLeft"].point
    levels = _steps(lines["BottomTangentLineZ"].number, lines, "NumberOfTangentLines")
    each = product(
        _steps(x, grid, "NumberOfPointsInX"), _steps(y, grid, "NumberOfPointsInZ"), levels
    )
    return _slides_of_circles(stage, [(x, y, y - level) for x, y, level in each])


def _swarm(stage: Stage, own: Node) -> np.ndarray:
    def centres(area: Node) -> list:
        (x, y), shares = area["TopLeft"].point, np.linspace(0, 1, 5)
        return list(product(x + shares * area["Width"].number, y - shares * area["Height"].number))

    top, first, second = (
        own["TangentArea"]["TopZ"].number,
        centres(own["SearchAreaA"]),
        centres(own["SearchAreaB"]),
    )
    levels = np.linspace(top - own["TangentArea"]["Height"].number, top, 5)
    return np.vstack([_slides_of_arcs(stage, first, second, level) for level in levels])


def _tried(stage: Stage, method: str, own: Node) -> np.ndarray:
    if method == "BishopBruteForce":
        return _grid(stage, own)
    if method == "UpliftVanParticleSwarm":
        return _swarm(stage, own)
    if method == "SpencerGenetic":
        return np.vstack([_slide_of_points(own[k].points) for k in ("SlipPlaneA", "SlipPlaneB")])
    plane = own["SlipPlane"]
    first, second = plane["FirstCircleCenter"].point, plane["SecondCircleCenter"].point
    return _slides_of_arcs(stage, [first], [second], first[1] - plane["FirstCircleRadius"].number)


def _within(values: np.ndarray, margin: float, bounds: Any) -> list[float]:
    low, high = np.floor(10 * (values.min() - margin)), np.ceil(10 * (values.max() + margin))
    return np.clip([low / 10, high / 10], *bounds).tolist()


def _keep_to_zones(draft: Draft, limits: Node, table: Table, goes_right: np.ndarray) -> None:
    """For a slide to the right, zone A holds the entry and zone B the exit."""
    for zone, key in (("ZoneA", "entry"), ("ZoneB", "exit")):
        if not limits[f"Is{zone}ConstraintsEnabled"].flag:
            continue
        start = limits[f"XLeft{zone}"].number
        stop, (low, high) = start + limits[f"Width{zone}"].number, table[key]
        if goes_right.any() and max(start, low) < min(stop, high):
            table[key] = Noted([max(start, low), min(stop, high)], f"within {zone}")
        else:
            draft.warnings.append(
                f"{zone}, from x = {start:g} to {stop:g}, is left out: it does not hold the {key} "
                "of any slide to the right. Narrow search.entry and search.exit to suit"
            )


def _keep_to_sizes(draft: Draft, limits: Node, table: Table) -> None:
    if not limits["IsSizeConstraintsEnabled"].flag:
        return
    if (depth := limits["MinimumSlipPlaneDepth"].number_or(0.0)) > bare(table.get("min_depth", 0)):
        table["min_depth"] = depth
    if length := limits["MinimumSlipPlaneLength"].number_or(0.0):
        draft.warnings.append(
            f"MinimumSlipPlaneLength = {length:g} is left out, so a shorter slide may be found; "
            "narrow search.entry and search.exit if one is"
        )


def _search(draft: Draft, stage: Stage, calculation: Calculation, own: Node) -> Noted:
    method = calculation.method
    slides = np.vstack([_stored_slide(stage, calculation.result), _tried(stage, method, own)])
    if not len(slides):
        raise own.fault("a search whose surfaces cut the ground")
    left, right, levels, depths = (slides[:, k] for k in range(4))
    goes_right = shapes.height_of(stage.ground, left) > shapes.height_of(stage.ground, right)
    is_open = method == "UpliftVan" or own["GridEnhancements"]["ExtrapolateSearchSpace"].flag
    margin, is_circle = _MARGIN * np.median(right - left) * is_open, method == "BishopBruteForce"
    heights = stage.base[:, 1].min(), stage.ground[:, 1].max()
    table: Table = {} if is_circle else {"shape": "polyline"}
    table["entry"] = _within(np.where(goes_right, left, right), margin, stage.span)
    table["exit"] = _within(np.where(goes_right, right, left), margin, stage.span)
    table["tangent" if is_circle else "lowest"] = _within(levels, margin / 4, heights)
    if is_circle and (depth := np.floor(5 * depths.min()) / 10) > 0:
        table["min_depth"] = Noted(float(depth), "half that of the shallowest of those slides")
    table["points"] = Noted(_POINTS, "the grid that the search refines")
    _keep_to_zones(draft, own["SlipPlaneConstraints"], table, goes_right)
    _keep_to_sizes(draft, own["SlipPlaneConstraints"], table)
    return Noted(table, "These ranges take in the slides that D-Stability was to try.")


def _warn_of_settings(draft: Draft, calculation: Calculation, own: Node) -> None:
    if calculation.method.startswith("UpliftVan"):
        draft.warnings.append(
            "Uplift-Van has become a search of polylines by Spencer's method. That is another "
            "method on other surfaces, so its answer will differ"
        )
    if own["SlipPlaneConstraints"]["IsEnabled"].flag:
        draft.warnings.append(
            "SlipPlaneConstraints: the least angle between slices and the share of the thrust "
            "line inside them are left out. The report draws that line"
        )
    if stress := calculation.settings["MinimumEffectiveStress"].number_or(0.0):
        draft.warnings.append(f"MinimumEffectiveStress = {stress:g} is left out")


def surface_tables(draft: Draft, stage: Stage, calculation: Calculation) -> Table:
    """[surface] or [search]."""
    method, own = calculation.method, calculation.settings[calculation.method]
    searches = "BishopBruteForce", "SpencerGenetic", "UpliftVan", "UpliftVanParticleSwarm"
    if method not in ("Bishop", "Spencer", *searches):
        raise calculation.settings["AnalysisType"].fault(f"Bishop, Spencer, {', '.join(searches)}")
    _warn_of_settings(draft, calculation, own)
    if method in searches:
        return {"search": _search(draft, stage, calculation, own)}
    if (surface := surface_in(own)) is None:
        raise own["Circle" if method == "Bishop" else "SlipPlane"].fault("a slip surface")
    return {"surface": surface}
