"""A calculation's given surface, or the ranges that its search covers."""

from itertools import product
from typing import Any

import numpy as np

from slopejax.io.stix import shapes
from slopejax.io.stix.archive import Node
from slopejax.io.stix.contents import Calculation
from slopejax.io.stix.draft import Draft, Noted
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
    """Rows of the x of both ends and the level of the lowest point, for those that cut a slide."""
    own = np.array(circles, float).reshape(-1, 3)
    slides = np.column_stack([shapes.circle_ends(stage.ground, own), own[:, 1] - own[:, 2]])
    return slides[np.isfinite(slides[:, 0]) & (own[:, 2] > 0)]


def _slides_of_arcs(stage: Stage, firsts: list, seconds: list, level: float) -> np.ndarray:
    """Of Uplift-Van: an arc about each of two centres, joined along a level."""
    left, right = sorted((firsts, seconds), key=lambda centres: np.mean(centres, axis=0)[0])
    ends = [
        _slides_of_circles(stage, [(x, y, y - level) for x, y in centres])[:, side]
        for side, centres in enumerate((left, right))
    ]
    return np.reshape([(a, b, level) for a, b in product(*ends) if a < b], (-1, 3))


def _slide_of_points(points: list) -> np.ndarray:
    x, y = np.reshape(points, (-1, 2)).T
    return np.array([[x.min(), x.max(), y.min()]]) if len(x) > 1 else np.zeros((0, 3))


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

    top, areas = own["TangentArea"]["TopZ"].number, (own["SearchAreaA"], own["SearchAreaB"])
    levels = np.linspace(top - own["TangentArea"]["Height"].number, top, 5)
    return np.vstack([_slides_of_arcs(stage, *map(centres, areas), level) for level in levels])  # type: ignore[call-arg]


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


def _constrain(draft: Draft, limits: Node, table: Table, zones: dict[str, str]) -> None:
    for zone, key in zones.items():
        if limits[f"Is{zone}ConstraintsEnabled"].flag:
            start = limits[f"XLeft{zone}"].number
            table[key] = Noted([start, start + limits[f"Width{zone}"].number], zone)
    if limits["IsSizeConstraintsEnabled"].flag:
        if depth := limits["MinimumSlipPlaneDepth"].number_or(0.0):
            table["min_depth"] = depth
        if length := limits["MinimumSlipPlaneLength"].number_or(0.0):
            draft.warnings.append(
                f"MinimumSlipPlaneLength = {length:g} is left out, so a shorter slide may be "
                f"found; narrow search.entry and search.exit if one is"
            )


def _search(draft: Draft, stage: Stage, calculation: Calculation, own: Node) -> Noted:
    stored = _stored_slide(stage, calculation.result)
    slides = np.vstack([stored, _tried(stage, calculation.method, own)])
    if not len(slides):
        raise own.fault("a search whose surfaces cut the ground")
    goes_right = np.greater(*shapes.height_of(stage.ground, slides[:, :2]).T)
    is_rightward = goes_right[0] if len(stored) else goes_right.mean() >= 0.5
    left, right, levels = slides[goes_right == is_rightward].T
    is_open = (
        calculation.method == "UpliftVan" or own["GridEnhancements"]["ExtrapolateSearchSpace"].flag
    )
    margin = _MARGIN * np.median(right - left) * is_open
    entry, exit_ = (left, right) if is_rightward else (right, left)
    is_circle = calculation.method == "BishopBruteForce"
    table: Table = {} if is_circle else {"shape": "polyline"}
    table |= {
        "entry": _within(entry, margin, stage.span),
        "exit": _within(exit_, margin, stage.span),
    }
    heights = stage.base[:, 1].min(), stage.ground[:, 1].max()
    table["tangent" if is_circle else "lowest"] = _within(levels, margin / 4, heights)
    table["points"] = Noted(_POINTS, "the grid that the search refines")
    zones = ("entry", "exit") if is_rightward else ("exit", "entry")
    _constrain(draft, own["SlipPlaneConstraints"], table, {"ZoneA": zones[0], "ZoneB": zones[1]})
    return Noted(
        table, "These ranges take in the slides that D-Stability was to try, and its answer."
    )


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
