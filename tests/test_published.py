import numpy as np
import pytest
import reference
from conftest import approx
from published_values import CASES, study_of

import slopejax as sj

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "case", CASES, ids=lambda c: f"{c['problem']}-{c['method']}-{c['quantity']}"
)
def test_value_is_in_its_band(case):
    study = study_of(case)
    if case["quantity"] == "factor_of_safety":  # `run` would compile its check of blocks as well
        result = sj.stability(study.model, method=case["method"], surface=study.surface)
    elif case["quantity"] == "yield_acceleration":  # and would search at rest as well
        result = sj.yield_acceleration(study.model, method=case["method"], surface=study.surface)
    else:
        result = sj.run(study)
    assert result.status == "ok"
    assert float(case["low"]) <= getattr(result, case["quantity"]) <= float(case["high"])


def test_polyline_below_the_published_one_is_admissible_and_right():
    study = study_of({"problem": "acads_3a", "method": "spencer"})
    result = sj.run(study)
    x, y = np.transpose(result.surface.polyline)
    assert np.diff(np.diff(y) / np.diff(x)).min() > -1e-3
    edges = np.union1d(x, np.linspace(x[0], x[-1], 4000))
    s = reference.slices_on(study.model.geometry.ground, edges, lambda at: np.interp(at, x, y))
    in_seam = (s.y < 27) & (s.y > 26.499)
    strength = np.where(in_seam, 0, 28.5), np.tan(np.radians(np.where(in_seam, 10, 20)))
    separate = reference.spencer(s, 18.84 * s.width * s.height, *strength)
    assert result.factor_of_safety == approx(separate, rel=2e-3)


def test_raising_a_pool_over_a_submerged_slope_changes_nothing():
    study = study_of({"problem": "duncan_wright_6_27", "method": "spencer"})
    deep = sj.replace(study, {"water.table": [[0, 900], [140, 900]]})
    assert sj.run(deep).factor_of_safety == approx(sj.run(study).factor_of_safety, rel=1e-4)
