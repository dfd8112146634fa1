"""Imports run one way, counting those inside functions and those that serve only annotations."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PROJECT = Path(__file__).resolve().parents[2]


@pytest.fixture(scope="module")
def imports():
    """For each module of the project, those of the project that it imports."""
    paths = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for root, package in ((PROJECT, "zvnumba"), (PROJECT / "kernels", "zvkernels"))
        for path in (root / package).rglob("*.py")
    }

    def named(path):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                for alias in node.names:
                    inner = f"{node.module}.{alias.name}"
                    yield inner if inner in paths else node.module
            elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "import_module":
                yield getattr(node.args[0], "value", None)

    return {module: set(named(path)) & paths.keys() for module, path in paths.items()}


def package_of(module, depth):
    return ".".join(module.split(".")[:depth])


def test_packages_import_down_the_table_in_the_manual(imports):
    rows = re.findall(r"^\| (`zv[^|]*)\|", (PROJECT / "docs/architecture.md").read_text(), re.M)
    ranks = {name: rank for rank, row in enumerate(rows) for name in re.findall(r"`(zv.*?)`", row)}

    def rank(module):
        return ranks["zvkernels" if module.startswith("zvkernels") else package_of(module, 2)]

    upward = [
        (module, other)
        for module, others in imports.items()
        for other in others
        if module not in ("zvnumba", "zvnumba.__main__") and rank(other) < rank(module)
    ]
    assert not upward


def test_no_modules_import_in_a_circle(imports):
    TopologicalSorter(imports).prepare()


def test_no_families_of_files_import_in_a_circle(imports):
    families = {}
    for module, others in imports.items():
        own = package_of(module, 3)
        families.setdefault(own, set()).update({package_of(other, 3) for other in others} - {own})
    files = {name: others for name, others in families.items() if name.startswith("zvnumba.inputs")}
    TopologicalSorter(files).prepare()


def test_only_tests_and_benchmarks_need_laspy():
    sources = (PROJECT / "zvnumba").rglob("*.py")
    assert not [path for path in sources if re.search(r"(import|from) laspy", path.read_text())]
