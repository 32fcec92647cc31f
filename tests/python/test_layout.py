"""Within each crate, modules import each other in one direction only. Cargo sees to that between crates."""

import graphlib
import re
from collections import defaultdict
from pathlib import Path

import pytest

SRC = Path(__file__).resolve().parents[2] / "src"
MEMBERS = sorted(manifest.parent for manifest in SRC.glob("*/Cargo.toml"))


def files_of(crate):
    """The root crate's folder also holds the other crates."""
    others = [member for member in MEMBERS if member != crate]
    return [
        file
        for file in crate.rglob("*.rs")
        if not any(file.is_relative_to(other) for other in others)
    ]


def module_of(crate, file):
    parts = file.relative_to(crate).with_suffix("").parts
    return parts[:-1] if parts[-1] in ("mod", "lib") else parts


def code_of(file):
    text = file.read_text().split("#[cfg(test)]\nmod tests {")[0]
    return re.sub(r"//.*", "", text)


def expand(tree):
    """The plain paths of a use declaration, which may have braces."""
    tree = re.sub(r"\s+as\s+\w+|\s+", "", tree)
    inner = re.search(r"([\w:]*)\{([^{}]*)\}", tree)
    while inner:
        names = [inner[1] + name for name in inner[2].split(",") if name]
        tree = tree[: inner.start()] + ",".join(names) + tree[inner.end() :]
        inner = re.search(r"([\w:]*)\{([^{}]*)\}", tree)
    return [path.split("::") for path in tree.split(",") if path]


def absolute(module, path):
    if path[0] == "crate":
        return tuple(path[1:])
    while path and path[0] == "super":
        module, path = module[:-1], path[1:]
    return (*module, *path)


def imports(crate):
    """For each module, the modules that define what it names."""
    files = {module_of(crate, file): file for file in files_of(crate)}
    code = {name: code_of(file) for name, file in files.items() if "tests" not in name}
    uses = {
        name: [p for use in re.findall(r"\buse\s+([^;]+);", text) for p in expand(use)]
        for name, text in code.items()
    }

    def home(path):
        module = next(path[:n] for n in range(len(path), -1, -1) if path[:n] in code)
        for use in uses[module] if len(path) > len(module) else []:
            is_ours = use[0] in ("crate", "super") or (*module, use[0]) in code
            if is_ours and use[-1] == path[len(module)]:
                return home(absolute(module, use))
        return module

    for name, text in code.items():
        inline = re.findall(r"\b(?:crate|super)(?:::\w+)+", text)
        paths = uses[name] + [path.split("::") for path in inline]
        ours = [path for path in paths if path[0] in ("crate", "super")]
        yield name, {home(absolute(name, path)) for path in ours}


def imports_between_siblings(crate):
    siblings = defaultdict(set)
    for module, targets in imports(crate):
        for target in targets:
            forks = [n for n, (a, b) in enumerate(zip(module, target)) if a != b]
            if forks:
                siblings[module[: forks[0] + 1]].add(target[: forks[0] + 1])
    return siblings


@pytest.mark.parametrize("crate", [SRC, *MEMBERS], ids=lambda crate: crate.name)
def test_no_two_modules_import_each_other(crate):
    graphlib.TopologicalSorter(imports_between_siblings(crate)).prepare()


def test_imports_are_found():
    assert ("length",) in imports_between_siblings(SRC / "core")[("protocol",)]
