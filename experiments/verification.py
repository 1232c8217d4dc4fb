"""Solve every published problem with default settings, and write docs/verification.md."""

import csv
from pathlib import Path

import slopejax as sj

HERE = Path(__file__).parent
with (HERE / "published/values.csv").open() as table:
    CASES = list(csv.DictReader(table))

INTRODUCTION = """# Verification

Written by `python experiments/verification.py`, in float32 with default settings. The tests hold
every value to its band.

The problems are in `experiments/published/`. Their dimensions and published values were transcribed
second-hand, mostly from xslope's account of the Slide2 and SLOPE/W verification manuals. Bands are
0.5% around the published and xslope values on a given surface, 1.5% below to 0.5% above for a
circular search, and 5% below to 1% above the published value for a polyline search.

| Problem | Surface | Method | Published | By | xslope 1.1.1 | slopejax | Difference | In band |
|---|---|---|---|---|---|---|---|---|
"""
REMARKS = """
- Duncan & Wright fig. 14.7: the published value is for a deep circle. The least F is a skin slide
  in the cohesionless fill, tan 30 / 0.5 = 1.155, and the band is around that.
- ACADS 3(a): the polyline found is lower than the published one. A test checks that it is concave
  upward and solves it again with a separate Spencer calculation.
- Malkawi: the published values scale the head by the squared cosine of the water line's slope.
  slopejax uses the vertical head.
"""


def study_of(case: dict[str, str]) -> sj.Study:
    path = HERE / f"published/{case['problem']}.toml"
    return sj.load(path, {"analysis.method": case["method"]})


def row(case: dict[str, str]) -> str:
    study = study_of(case)
    ours, published = sj.run(study).factor_of_safety, float(case["published"])
    surface = "given" if study.surface else f"{study.model.search.shape} search"
    inside = "yes" if float(case["low"]) <= ours <= float(case["high"]) else "NO"
    cells = [
        study.title,
        surface,
        case["method"],
        f"{published:.3f}",
        case["source"],
        case["xslope"],
    ]
    return f"| {' | '.join(cells)} | {ours:.3f} | {ours / published - 1:+.1%} | {inside} |\n"


if __name__ == "__main__":
    (HERE.parent / "docs/verification.md").write_text(
        INTRODUCTION + "".join(map(row, CASES)) + REMARKS
    )
