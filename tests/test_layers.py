"""The package's imports run one way."""

import ast
from pathlib import Path

import manyfit as mf

#: Each may import only those before it.
LAYERS = [
    *("_core", "_status", "_spec", "_pickling", "_options", "_inputs", "_trace", "_compile"),
    *("_model", "_statistics", "_present", "_result", "_run", "_batch", "_fits"),
    *("_fit", "_fit_many", "_curve_fit", "nag", "__init__"),
]


def imported_by(path, depth):
    """The package's own parts that a module imports, other than for its annotations."""
    statements = ast.parse(path.read_text(encoding="utf-8")).body
    running = [s for s in statements if "TYPE_CHECKING" not in ast.dump(getattr(s, "test", s))[:30]]
    for node in (node for statement in running for node in ast.walk(statement)):
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            yield from [node.module.split(".")[0]] if node.module else (n.name for n in node.names)


def test_imports_run_one_way():
    root, backwards = Path(mf.__file__).parent, []
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        allowed = LAYERS[: LAYERS.index(parts[0]) + 1]
        backwards += [
            (parts, name) for name in imported_by(path, len(parts)) if name not in allowed
        ]
    assert not backwards
