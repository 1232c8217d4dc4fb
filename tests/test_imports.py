import ast
import graphlib
import subprocess
import sys
from collections import Counter

from conftest import ROOT

from slopejax.study.study import TYPES

ORDER = [
    "version", "limits", "status", "errors", "hardware", "extrema", "numerics", "keys", "pytree",
    "probability", "runtime", "reliability", "readers", "model", "section", "uncertainty", "checks",
    "surfaces", "slices", "forces", "strength", "solvers", "equilibrium", "search", "study",
    "physics", "sampling", "analysis", "runs", "io", "report", "cli", "__main__",
]  # fmt: skip
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "slopejax").rglob("*.py")
}


def imported_by(module):
    """Inside functions, and only for annotations, too."""
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            named = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (name if name in FILES else node.module for name in named)


def graph():
    edges = {module: set(imported_by(module)) & set(FILES) for module in FILES}
    edges["slopejax.runs.run"] |= {f"slopejax.runs.{name}" for name in TYPES}
    return edges


def rank(module):
    return ORDER.index(module.split(".")[1]) if "." in module else len(ORDER)


def test_imports_point_one_way():
    assert not [(a, b) for a, used in graph().items() for b in used if rank(b) > rank(a)]


def test_no_modules_import_each_other_in_a_circle():
    assert set(graphlib.TopologicalSorter(graph()).static_order()) == set(FILES)


def test_only_three_modules_import_by_name():
    """The public names and the types of analysis load when used; a notebook draws a result."""
    by_name = {module for module, path in FILES.items() if "import_module" in path.read_text()}
    assert by_name == {"slopejax", "slopejax.runs.run", "slopejax.study.results"}


def test_no_room_is_crowded():
    rooms = Counter(path.parent.name for path in FILES.values() if path.name != "__init__.py")
    assert max(rooms.values()) <= 17, rooms


def test_every_type_of_analysis_has_its_file():
    assert all("def findings(" in FILES[f"slopejax.runs.{name}"].read_text() for name in TYPES)


def test_help_and_library_import_stay_light():
    loaded = "import sys; {}; print(*sys.modules)"
    by_cli = subprocess.check_output(
        [sys.executable, "-c", loaded.format("import slopejax.cli")], text=True
    ).split()
    by_library = subprocess.check_output(
        [sys.executable, "-c", loaded.format("from slopejax import run, load")], text=True
    ).split()
    assert "jax" not in by_cli
    assert not {"matplotlib", "typer"} & set(by_library)
