"""The package as a whole: its imports, its data and the code in its documents."""

import ast
import graphlib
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
    """List what a module imports, when it runs, even inside functions."""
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


def import_graph():
    """Map each module of the package to those of its modules that it imports."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "gelresid").rglob("*.py")
    }

    def module_of(name):
        """Give the longest start of a dotted name that is a module."""
        starts = (".".join(name[:length]) for length in range(len(name), 0, -1))
        return next(start for start in starts if start in paths)

    return {
        module: {module_of(name) for name in imports(path) if name[0] == "gelresid"}
        for module, path in paths.items()
    }


def test_no_import_cycle():
    try:
        graphlib.TopologicalSorter(import_graph()).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])), pytrace=False)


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
