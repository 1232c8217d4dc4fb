"""The limits that a user sets on how deep a search goes."""

import pytest
from conftest import CONFIGS, PUBLISHED, approx

import slopejax as sj


@pytest.mark.slow
def test_tangent_limits_the_circle_and_lowest_the_slide():
    def limited_by(key):
        return sj.load(PUBLISHED / "bradwell.toml", {"search": {key: [-50, -10]}})

    shallow, deep = sj.run(limited_by("tangent")), sj.stability(limited_by("lowest").model)
    assert shallow.factor_of_safety < 1 and any("search.lowest" in w for w in shallow.warnings)
    assert deep.factor_of_safety == approx(1.759, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("span", [(-3, -2), (2, 4)])
def test_a_slide_keeps_to_lowest(span):
    changes = {"analysis": {}, "search": {"lowest": list(span)}}
    result = sj.run(sj.load(CONFIGS / "c_phi.toml", changes))
    lowest = min(y for _, y in result.surface.polyline)
    assert lowest == approx(min(span, key=abs), abs=0.01)
    assert any("edge of search.lowest" in warning for warning in result.warnings)
