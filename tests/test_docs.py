import re
import shlex

import pytest
from conftest import CONFIGS, ROOT, SMALL

import slopejax as sj

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# With the grids of other tests, whose kernels these runs then share.
FEW_SAMPLES = {
    "c_phi": SMALL,
    "dike": SMALL,
    "rock": SMALL,
    "layered": SMALL | {"search.points": [21, 21, 11]},
    "site": SMALL,
    "reinforced_embankment": SMALL,
    "undrained": {"analysis.samples": 600},
}
QUICK_TO_COMPILE = {"c_phi", "simple", "spoke_ii"}
LONG = {"dike", "layered", "nailed_cut", "reinforced_embankment", "site"}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_samples_run(page, monkeypatch, capsys):
    """A comment after a print gives the start of what it prints."""
    monkeypatch.chdir(ROOT)
    code = "\n".join(blocks(page, "python"))
    exec(code, {})
    expected = re.findall(r"^print\(.*  # (.*)$", code, re.MULTILINE)
    assert capsys.readouterr().out.splitlines() == expected


def test_config_samples_load(tmp_path):
    samples = [block for page in PAGES for block in blocks(page, "toml")]
    for sample in samples:
        (tmp_path / "sample.toml").write_text(sample)
        assert sj.load(tmp_path / "sample.toml").model.soils
    assert samples


def marks_of(name):
    return [pytest.mark.slow] * (name not in QUICK_TO_COMPILE) + [pytest.mark.long] * (name in LONG)


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=marks_of(path.stem))
        for path in sorted(CONFIGS.glob("*.toml"))
    ],
)
def test_shipped_config_runs(path):
    result = sj.run(sj.load(path, FEW_SAMPLES.get(path.stem)))
    assert result.status == "ok" and 0.9 < result.factor_of_safety < 3


def test_first_analysis_runs_as_written(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs/first-analysis.md"
    lines = [
        line for block in blocks(page, "sh") for line in block.replace("\\\n", "").splitlines()
    ]
    commands = [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("slopejax")
    ]
    assert commands and [cli(*words).exit_code for words in commands] == [0] * len(commands)
