"""A module that imports from msgen.kernels, joined with all that it needs into one file that stands alone."""

import ast
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

LIBRARY = Path(__file__).parents[1] / "kernels"
_PREFIX = "msgen.kernels."
_RULE = "# " + "-" * 108
Import = tuple[str, str]  # as ("from typing import", "Any") or ("import numpy as np", "")


@dataclass(frozen=True)
class _Module:
    docstring: str
    needs: list[str]  # modules of the library
    imports: list[Import]  # the others
    names: set[str]  # that it defines
    code: str


def bundle(source: str) -> str:
    """Return the docstring of `source`, the outside imports, the library's modules in order, and its code."""
    root = _parse(source)
    modules: dict[str, _Module] = {}

    def add(name: str) -> None:
        if name not in modules:
            module = _parse(LIBRARY.joinpath(*name.split(".")).with_suffix(".py").read_text(encoding="utf-8"))
            for needed in module.needs:
                add(needed)
            modules[name] = module

    for name in root.needs:
        add(name)
    everything = [*modules.values(), root]
    definitions = Counter(name for module in everything for name in module.names)
    clashes = [name for name, count in definitions.items() if count > 1]
    assert not clashes, f"two modules of one solver define {clashes}"
    parts = [f"{_banner(f'{name}: {module.docstring}')}\n\n{module.code}" for name, module in modules.items()]
    heading = f'"""{root.docstring}\n"""\n\n{_imports(everything)}'
    return "\n\n\n".join([heading, *parts, f"{_banner('The model')}\n\n{root.code}"]) + "\n"


@lru_cache(maxsize=128)
def _parse(source: str) -> _Module:
    """Take a module's docstring and its imports out of its code."""
    tree = ast.parse(source)
    lines = source.split("\n")
    needs: list[str] = []
    imports: list[Import] = []
    names: set[str] = set()
    for node in reversed(tree.body):  # from the end, so that deleting lines moves no node still to come
        if isinstance(node, ast.ImportFrom) and str(node.module).startswith(_PREFIX):
            assert not any(alias.asname for alias in node.names), f"a name from {node.module} is renamed"
            needs.insert(0, str(node.module).removeprefix(_PREFIX))
        elif isinstance(node, ast.ImportFrom):
            imports += [(f"from {node.module} import", ast.unparse(alias)) for alias in node.names]
        elif isinstance(node, ast.Import):
            imports.append((ast.unparse(node), ""))
        elif node is not tree.body[0]:
            names |= _defined(node)
            continue
        del lines[node.lineno - 1 : node.end_lineno]
    return _Module(ast.get_docstring(tree) or "", needs, imports, names, "\n".join(lines).strip())


def _defined(node: ast.stmt) -> set[str]:
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return {node.name}
    targets = node.targets if isinstance(node, ast.Assign) else [getattr(node, "target", ast.Pass())]
    return {name.id for target in targets for name in ast.walk(target) if isinstance(name, ast.Name)}


def _imports(modules: list[_Module]) -> str:
    statements = defaultdict(set)
    for module in modules:
        for statement, name in module.imports:
            statements[statement].add(name)

    def order(statement: str) -> tuple[bool, bool, str]:
        keyword, module, *_ = statement.split()
        return module.partition(".")[0] not in sys.stdlib_module_names, keyword == "from", module

    return "\n".join(f"{s} {', '.join(sorted(statements[s]))}".strip() for s in sorted(statements, key=order))


def _banner(text: str) -> str:
    return "\n".join([_RULE, *(f"# {line}".rstrip() for line in text.splitlines()), _RULE])
