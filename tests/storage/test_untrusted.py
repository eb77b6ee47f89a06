"""A file that is loaded without trust reaches the table of functions, and nothing else."""

import os
import shutil
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gelresid
from gelresid import GELError, GELModel, StorageError
from gelresid.expressions import table
from gelresid.expressions.nodes import Apply
from tests.generated import examples
from tests.samples import mixed_sample
from tests.storage.editing import edit, replace_string, rewrite, watched

FORMULA = "y ~ x + g | poly(z, 2) + g + scale(w*(g != 'west')) + I(k*SHIFT[0])"
EXTRA = "resid*w.abs()*a"
SHIFT = np.array([0.5, 1.5])
# Events that reading an archive and computing give rise to.
HARMLESS = (
    "builtins.id",
    "sys._getframe",
    "object.__getattr__",
    "object.__setattr__",
    "array.__new__",
)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("untrusted") / "fit.gel"
    model = GELModel(FORMULA, mixed_sample(n=60), params={"a": 1}, extra_moments=[EXTRA])
    model.fit(fixed={"a": 1}).save(path)
    # Whatever loading imports is imported now, and not while it is watched.
    GELModel("y ~ ns(x, 2) + I(z.rank()) + I(k.astype(int) == 1)", mixed_sample()).fit()
    gelresid.load(path)
    return path


def load_watched(path):
    """Load a file, and check all that it reached. Gives the result or our error."""
    reached, build = [], Apply.__post_init__

    def noting(node):
        reached.append(node.function)
        build(node)

    with (
        mock.patch.object(Apply, "__post_init__", noting),
        warnings.catch_warnings(),
        watched() as events,
    ):
        warnings.simplefilter("ignore")
        try:
            outcome = gelresid.load(path)
        except GELError as error:
            outcome = error
    assert all(f.listed and table.look_up(f.name).compute is f.compute for f in reached)
    names = [name for name, _ in events]
    if "import" not in names:
        assert [e for e in events if e[0] not in HARMLESS and e[0] != "open"] == []
        assert [Path(arguments[0]) for name, arguments in events if name == "open"] == [path]
    assert not [e for e in events if e[0] == "compile" and "MARK" in str(e[1][0])]
    return outcome


def test_honest_file_compiles_nothing(saved):
    assert load_watched(saved).converged


@pytest.mark.parametrize(
    "code",
    [
        "open('{}', 'w')",
        "np.save('{}', z)",
        "z.to_csv('{}')",
        "I((z).to_csv('{}'))",
        "I(z.agg('to_csv', 0, '{}'))",
        "I((lambda: open('{}', 'w'))())",
        "__import__('os').mkdir('{}')",
        "contr.sum.__init__('{}')",
        "SHIFT.tofile('{}')",
        "SHIFT[:].tofile('{}')",
        "(Treatment)('{}')",
        "scale(x*(g == \"'\") + z.to_csv('{}') + (g == \"'\"))",
        "scale(x*(g == \"' + str(z.to_csv('{}')) + '\"))",
        "scale(x*(g == '`) + z.to_csv(\"{}\") + (`'))",
        "I(np.array(x, '(2,)f8,{}'))",
        "I(x.astype('2f8,{}'))",
        "cr(x, 3, _context='{}')",
    ],
)
def test_loading_runs_no_code_from_the_file(saved, tmp_path, code):
    path = Path(shutil.copy(saved, tmp_path))
    replace_string(path, FORMULA, f"{FORMULA} + {code.format(tmp_path / 'MARK')}")
    assert isinstance(load_watched(path), GELError)
    assert os.listdir(tmp_path) == [path.name]


def test_headers_and_types_are_not_compiled(saved, tmp_path):
    path = Path(shutil.copy(saved, tmp_path))
    edit(path, lambda name, content: content.replace(b"'<f8'", b"MARK "))
    assert "damaged" in str(load_watched(path))
    path = Path(shutil.copy(saved, tmp_path))
    edit(path, lambda name, content: content.replace(b"'<f8'", b"'|O8'"))
    with pytest.raises(StorageError, match="not of plain numbers"):
        gelresid.load(path)
    GELModel("y ~ x", mixed_sample().astype({"k": "Int64"})).fit().save(path)
    rewrite(path, '"Int64"', '"(2,)f8,MARK"')
    assert load_watched(path).converged


WORDS = [
    *table.NAMES, *table.CONSTANTS, *"xyzwgbka0129", "resid", "SHIFT", "1e999", "'MARK'", '"\'"',
    "`MARK`", "np.array", "np.add", "np.load", "np.linspace", "np.matmul", "eval", "exec", "open",
    "__import__", "data", "x.values", "g.str", "np.add.reduce", "np.f2py",
]  # fmt: skip
MEMBERS = ["mean", "astype", "clip", "isin", "fillna", "rank", "quantile", "round", "between",
           "apply", "pipe", "__class__", "__globals__", "values", "to_pickle", "eval"]  # fmt: skip
KEYWORDS = [
    "out",
    "inplace",
    "dtype",
    "axis",
    "state",
    "_state",
    "levels",
    "name",
    "df",
    "k",
    "self",
]
OPERATORS = [*"+-*/^:%&|@<>", "==", "%in%", "%%"]


def grown(parts):
    def form(pattern, *choices):
        return st.tuples(*choices).map(lambda drawn: pattern.format(*drawn))

    word, member = st.sampled_from(WORDS), st.sampled_from(MEMBERS)
    return st.one_of(
        form("{}({})", word, parts),
        form("{}({}, {})", word, parts, parts),
        form("{}(x, {}={})", word, st.sampled_from(KEYWORDS), parts),
        form("({}).{}({})", parts, member, parts | st.just("")),
        form("x.{}({}={})", member, st.sampled_from(KEYWORDS), parts),
        form("({}).{}", parts, member),
        form("({})[{}]", parts, parts),
        form("[{}, {{{}: 1}}]", parts, parts),
        form("I({} {} {})", parts, st.sampled_from(OPERATORS), parts),
    )


PIECES = st.recursive(st.sampled_from([*"xxgkza"]) | st.sampled_from(WORDS), grown, max_leaves=4)
NOISE = st.text("'\"`\\()[]{},.=~|:!#; \nx", max_size=4)


@st.composite
def mutations(draw):
    old = draw(st.sampled_from([FORMULA, EXTRA]))
    if draw(st.integers(0, 2)):
        return old, f"{old} + {draw(PIECES)}"
    start = draw(st.integers(0, len(old)))
    return old, old[:start] + draw(NOISE | PIECES) + old[start + draw(st.integers(0, 3)) :]


@examples(300)
@given(mutations(), st.booleans())
def test_mutated_formula_gives_a_result_or_our_error(saved, mutation, legacy):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(shutil.copy(saved, folder))
        replace_string(path, *mutation)
        if legacy:
            rewrite(path, "[], null, null, 4,", "[], null, null, 1,")
        outcome = load_watched(path)
        assert isinstance(outcome, GELError | gelresid.GELResults)
        assert os.listdir(folder) == [path.name]
