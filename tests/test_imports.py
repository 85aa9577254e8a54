"""Imports point one way, and released names stay where they were."""

import ast
import graphlib
from importlib import import_module
from pathlib import Path

import pytest

import parfourier

PACKAGE = Path(parfourier.__file__).parent
# Each folder or top-level module may import only those before it.
ORDER = [
    *(
        "errors",
        "keywords",
        "quantities",
        "notices",
        "progress",
        "observation",
        "notation",
        "display",
        "sources",
        "results",
    ),
    *("native", "parallel", "fourier", "events", "simulation", "timing", "io", "transform"),
    *(
        "preparation",
        "spectrum",
        "searching",
        "fitting",
        "candidates",
        "curves",
        "folding",
        "channels",
        "reporting",
        "jobs",
        "api",
        "cli",
        "__main__",
    ),
]
# The same within io/, whose own modules come last.
IO_ORDER = ["disk", "tables", "formats"]


def imports():
    """The package's modules that each of them imports, even inside a function."""
    paths = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items() if name != "__init__"}
    found = {}
    for module, path in paths.items():
        names = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{module} has a relative import"
                inner = {f"{node.module}.{alias.name}" for alias in node.names}
                names |= {name if name.removeprefix("parfourier.") in paths else node.module for name in inner}
        found[module] = {name.removeprefix("parfourier.") for name in names if name.startswith("parfourier.")}
    return found


def test_imports_follow_the_flow_of_the_data():
    def place(module):
        return ORDER.index(module.partition(".")[0])

    assert [
        (module, used) for module, all_used in imports().items() for used in all_used if place(used) > place(module)
    ] == []


def test_the_parts_of_io_import_one_way():
    def place(module):
        part = module.split(".")[1]
        return IO_ORDER.index(part) if part in IO_ORDER else len(IO_ORDER)

    pairs = [(module, used) for module, all_used in imports().items() for used in all_used]
    within = [pair for pair in pairs if all(name.startswith("io.") for name in pair)]
    assert [(module, used) for module, used in within if place(used) > place(module)] == []


def test_no_modules_import_each_other_in_a_circle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


@pytest.mark.parametrize(
    "path",
    [
        *("observation.Observation", "results.Stage", "results.Candidate", "results.SearchResult", "errors.InputError"),
        *("api.inspect.Inspection", "api.limit.Limit", "candidates.sifting.Signal", "candidates.sifting.Hit"),
        *("events.bending.SubVectors", "simulation.Pulsar", "io.results.read_results", "reporting.plots.plot_ffdot"),
    ],
)
def test_released_names_keep_their_paths(path):
    module, _, name = f"parfourier.{path}".rpartition(".")
    assert getattr(import_module(module), name).__module__ == module
