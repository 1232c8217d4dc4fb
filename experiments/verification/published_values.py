"""Solve every published problem with default settings, and write its table in the manual."""

import csv
from pathlib import Path

import slopejax as sj

EXPERIMENTS = Path(__file__).parents[1]
with (EXPERIMENTS / "published/values.csv").open() as table:
    CASES = list(csv.DictReader(table))

HEADING = (
    "| Problem | Surface | Method | Of | Published | By | xslope 1.1.1 | slopejax | In band "
    "| Against 1,000 slices |\n"
    "|---|---|---|---|---|---|---|---|---|---|\n"
)
NAMES = {"factor_of_safety": "F", "pf": "Pf", "beta_lognormal": "lognormal beta"}
NAMES |= {"yield_acceleration": "ky", "displacement": "displacement"}


def study_of(case: dict[str, str]) -> sj.Study:
    study = sj.load(
        EXPERIMENTS / f"published/{case['problem']}.toml", {"analysis.method": case["method"]}
    )
    if case.get("quantity", "factor_of_safety") != "factor_of_safety":
        return study
    return sj.replace(study, {"analysis": sj.Analysis(method=case["method"])})


def row(case: dict[str, str]) -> str:
    study = study_of(case)
    result = sj.run(study)
    ours, coarseness = getattr(result, case["quantity"]), ""
    if case["quantity"] == "factor_of_safety":
        surface = study.surface or result.surface
        fine = sj.stability(study.model, method=case["method"], surface=surface, slices=1000)
        if not fine.ok:  # a skin slide is too thin to be given back as a circle
            fine = sj.stability(study.model, method=case["method"], slices=1000)
        coarseness = f"{ours / fine.factor_of_safety - 1:+.2%}" if fine.ok else ""
    cells = [
        study.title,
        "given" if study.surface else f"{study.model.search.shape or 'circle'} search",
        case["method"],
        NAMES[case["quantity"]] + f" ({case['kind']})" * (case["kind"] != "published"),
        case["published"],
        case["source"],
        case["xslope"],
        f"{ours:#.4g}",
        "yes" if float(case["low"]) <= ours <= float(case["high"]) else "NO",
        coarseness,
    ]
    return f"| {' | '.join(cells)} |\n"


if __name__ == "__main__":
    page = EXPERIMENTS.parent / "docs/verification.md"
    before, rest = page.read_text().split(HEADING)
    after = rest[rest.index("\n\n") + 1 :]
    page.write_text(before + HEADING + "".join(map(row, CASES)) + after)
