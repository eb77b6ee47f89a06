"""The package as a whole: its imports, its data and the code in its documents."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import gelresid

ROOT = Path(__file__).parents[1]
# A module may import only from those before it.
LAYERS = [
    "version",
    "caller",
    "exceptions",
    "checks",
    "limits",
    "arguments",
    "display",
    "datasets",
    "numerics",
    "smoothing",
    "data",
    "expressions",
    "formula",
    "moments",
    "estimation",
    "distribution",
    "prediction",
    "inference",
    "report",
    "storage",
    "curves",
    "diagnostics",
    "results",
    "model",
    "api",
    "simulation",
]


def imports(path):
    """List what a module imports when it runs, which leaves out names for annotations."""
    tree = ast.parse(path.read_text("utf-8"))
    tree.body = [n for n in tree.body if getattr(getattr(n, "test", 0), "id", 0) != "TYPE_CHECKING"]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{name.name}".split(".") for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name.split(".") for name in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    package = ROOT / "gelresid"
    paths = [*package.glob(f"{layer}/*.py"), *package.glob(f"{layer}.py")]
    names = [name for path in paths for name in imports(path)]
    assert paths
    assert {name[1] for name in names if name[0] == "gelresid"} <= set(
        LAYERS[: LAYERS.index(layer) + 1]
    )
    assert layer in ("expressions", "formula") or "formulaic" not in {name[0] for name in names}


def test_import_is_light():
    code = "import gelresid, sys; print({'matplotlib', 'sympy', 'statsmodels'} & set(sys.modules))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT).strip()
        == "set()"
    )


def public_calls():
    for name in gelresid.__all__:
        item = getattr(gelresid, name)
        members = inspect.getmembers(item, inspect.isroutine) if inspect.isclass(item) else []
        for label, call in [*members, *[(name, item)] * inspect.isfunction(item)]:
            if label[0] != "_" and "gelresid" in str(getattr(call, "__module__", "")):
                yield pytest.param(call, id=f"{name}.{label}")


@pytest.mark.parametrize("call", list(public_calls()))
def test_public_calls_answer_a_question_mark(call):
    takes = set(inspect.signature(call).parameters) - {"self"}
    sections = re.findall(r"^(\w+)\n-+$", inspect.getdoc(call), re.MULTILINE)
    assert {"Returns", "Examples", *["Parameters"] * bool(takes)} <= set(sections)


def test_data_sets():
    assert [len(gelresid.datasets.load(name)) for name in ("wealth", "mroz", "euler")] == [
        9275,
        753,
        201,
    ]
    with pytest.raises(gelresid.InputError, match="'wealth', 'mroz', 'euler'"):
        gelresid.datasets.load("iris")


def test_warnings_point_at_the_users_line(iv):
    with pytest.warns(gelresid.IdentificationWarning) as caught:
        gelresid.GELModel("y ~ x | z1 + I(2*z1)", iv)
    assert caught[0].filename == __file__


PAGES = [
    path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in path.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_documents_runs_and_prints_what_they_show(page, tmp_path, monkeypatch, capsys):
    text, namespace = page.read_text("utf-8"), {}
    monkeypatch.chdir(tmp_path)
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, namespace)
    printed = capsys.readouterr().out
    assert len(namespace) > 1
    for shown in re.findall(r"```text\n(.*?)```", text, re.DOTALL):
        assert " ".join(shown.split()) in " ".join(printed.split())
