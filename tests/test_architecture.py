"""Imports point one way, as docs/architecture.md says."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = (
    "errors core maths logs data memory limits analysis heads dynamics control targets learners forms training "
    "policies persistence agent algorithms export monitoring valuation paper cli"
)


def imports():
    """Each module of the library, with those that it imports anywhere in its code."""
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("ctrl_agents/**/*.py")}
    graph = {}
    for module, path in paths.items():
        nodes = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
        named = {node.module for node in nodes} | {f"{n.module}.{alias.name}" for n in nodes for alias in n.names}
        graph[module] = named & set(paths)
    return graph


def test_no_module_imports_itself_in_a_circle():
    graph = imports()
    assert set(TopologicalSorter(graph).static_order()) == set(graph)


def test_no_layer_imports_a_later_one():
    rank = {name: k for k, name in enumerate(LAYERS.split())}
    pairs = {(a.split(".")[1], b.split(".")[1]) for a, needs in imports().items() for b in needs}
    assert ("targets", "maths") in pairs
    assert [(a, b) for a, b in pairs if a != "__init__" and rank[b] > rank[a]] == []


def test_the_library_imports_no_hydra():
    code = "import sys, ctrl_agents, ctrl_agents.paper; sys.exit('hydra' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
