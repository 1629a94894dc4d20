"""What keeps the code easy to find one's way in."""

import ast
import re
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
ARCHITECTURE = (ROOT / "docs/architecture.md").read_text()
FILES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts): file
    for top in ("gcc_ray", "benchmarks")
    for file in (ROOT / top).rglob("*.py")
}


@cache
def imported(file):
    """Inside functions too."""
    names = []
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom):
            names += node.module, *(f"{node.module}.{name.name}" for name in node.names)
        elif isinstance(node, ast.Import):
            names += (name.name for name in node.names)
    return names


@pytest.mark.parametrize("depth", [2, None], ids=["packages", "modules"])
def test_imports_point_one_way(depth):
    def part(name):
        return ".".join(name.split(".")[:depth])

    graph = {}
    for name, file in FILES.items():
        others = {part(other) for other in imported(file) if other in FILES or f"{other}.__init__" in FILES}
        graph.setdefault(part(name), set()).update(others - {part(name)})
    assert list(TopologicalSorter(graph).static_order())


def test_packages_import_only_those_that_the_architecture_page_lists_before_them():
    listed = re.findall(r"^- (`\w+/`.*)", ARCHITECTURE, re.MULTILINE)
    layers = {name: layer for layer, text in enumerate(listed) for name in re.findall(r"`(\w+)/`", text)}
    assert layers.keys() == {file.parent.name for file in ROOT.glob("gcc_ray/*/__init__.py")}
    for package, layer in layers.items():
        used = {name for file in (ROOT / "gcc_ray" / package).rglob("*.py") for name in imported(file)}
        below = {name.split(".")[1] for name in used if name.startswith("gcc_ray.")}
        assert {name for name in below if layers.get(name, 0) > layer} == set(), package


@pytest.mark.parametrize("page", ["architecture", "scheduler", "contributing"])
def test_the_contributors_pages_name_only_members_that_exist(page):
    classes = [
        node
        for file in FILES.values()
        for node in ast.parse(file.read_text()).body
        if isinstance(node, ast.ClassDef)
    ]
    members = {
        f"{owner.name}.{node.name if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) else node.id}"
        for owner in classes
        for node in ast.walk(owner)
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.Name)
    }
    named = set(re.findall(r"`([A-Z]\w+\.\w+)`", (ROOT / f"docs/{page}.md").read_text()))
    assert named and named - members == set()


def test_the_scheduler_and_the_codes_know_nothing_of_ray_torch_or_http():
    pure = (
        file
        for name, file in FILES.items()
        if re.match(r"gcc_ray\.(codes|outputs|scheduling|autoscaling)\.", name)
    )
    used = {name for file in pure for name in imported(file)}
    assert [
        name for name in used if re.match(r"(ray|torch|fastapi|gcc_ray\.(twins|models|service))\b", name)
    ] == []


def test_a_request_goes_from_its_route_to_the_network_and_back_without_a_word_of_its_kind():
    on_the_way = r"gcc_ray\.(cell|cluster|scheduling|worker|models\.runner\.(runner|base|batching|half))\b"
    used = {
        (name, other)
        for name, file in FILES.items()
        if re.match(on_the_way, name)
        for other in imported(file)
        if re.match(r"gcc_ray\.outputs\.(?i:classes|vectors|zero_?shot|both|named|objects)\b", other)
    }
    # The audit is made before any model is loaded, and starts as one of classes.
    assert used == {("gcc_ray.cluster.coordinator", "gcc_ray.outputs.Classes")}


def test_the_docs_name_only_files_and_pages_that_exist():
    for page in ROOT / "README.md", *(ROOT / "docs").glob("*.md"):
        text = page.read_text()
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            linked = page.parent / target if target else page
            assert linked.exists(), (page, target)
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], (
                page,
                anchor,
            )
        for path in re.findall(r"`(\w+/[\w/]+\.py)`", text):
            in_a_package = any(file.as_posix().endswith(f"/{path}") for file in FILES.values())
            assert in_a_package or (ROOT / path).exists(), (page, path)
        for module in re.findall(r"python -m (benchmarks[\w.]+)", text):
            assert {module, f"{module}.__main__"} & FILES.keys(), (page, module)
