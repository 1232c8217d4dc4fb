"""ACADS 1(a) in other programs, from the optional `peers` extra.

As a script it prints one search's result as JSON:

    python experiments/benchmarks/peers.py xslope bishop
"""

import contextlib
import io
import json
import sys
import time

GROUND = [(0.0, 25.0), (30.0, 25.0), (50.0, 35.0), (90.0, 35.0)]
BASE = 20.0


def xslope_search(method: str) -> tuple[float, float]:
    """F and the seconds of the search alone, with xslope's defaults and the usual first circle."""
    from shapely import LineString, Polygon
    from xslope.search import circular_search

    outline = Polygon([*GROUND, (90.0, BASE), (0.0, BASE)])
    soil = {"name": "soil", "gamma": 20.0, "option": "mc", "c": 3.0, "phi": 19.6, "u": "none"}
    section = {
        "gamma_water": 9.81,
        "max_depth": BASE,
        "ground_surface": LineString(GROUND),
        "domain_polygon": outline,
        "polygons": [{"polygon": outline, "mat_id": 0}],
        "profile_lines": [{"coords": GROUND, "mat_id": 0}],
        "materials": [soil | dict.fromkeys(("cp", "r_elev", "d", "psi"), 0.0)],
        "circular": True,
        "circles": [{"Xo": 40.0, "Yo": 45.0, "Depth": 24.0, "R": 21.0}],
        "tcrack_surface": None,
        **dict.fromkeys(("tcrack_depth", "tcrack_water", "k_seismic"), 0.0),
        **{key: [] for key in ("piezo_line", "piezo_line2", "dloads", "dloads2", "non_circ")},
    }
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        trials = circular_search(section, method)[0]
    return float(trials[0]["FS"]), time.perf_counter() - start


def pyslope_search(method: str) -> tuple[float, float]:
    """F by Bishop and the seconds of the search alone, with pyslope's defaults and 40 slices."""
    from pyslope import Material, Slope

    slope = Slope(height=10, angle=None, length=20)
    slope.set_materials(Material(20, 19.6, 3, 15))
    slope.update_analysis_options(slices=40)
    start = time.perf_counter()
    with contextlib.redirect_stderr(io.StringIO()):
        slope.analyse_slope()
    return float(slope.get_min_FOS()), time.perf_counter() - start


if __name__ == "__main__":
    search = {"xslope": xslope_search, "pyslope": pyslope_search}[sys.argv[1]]
    print(json.dumps(search(sys.argv[2])))
