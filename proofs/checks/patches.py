"""Find code that changes what a name means in another module, which no stamp would see.

`patches` reads source, and so sees code that has not run. `changed_by_importing` runs it, and so
sees a patch however it is spelled.
"""

from __future__ import annotations

import ast
import builtins
import importlib
import sys
from collections.abc import Callable, Iterable, Iterator
from types import FunctionType
from typing import Final

_ESCAPES: Final = {"exec", "eval", "globals", "locals", "__builtins__", "mock"}
_NAMESPACES: Final = {"__globals__"}
_FINDERS: Final = {"modules", "import_module", "__import__"}
_SETTERS: Final = {"setattr", "delattr", "vars", "__setattr__", "__delattr__", "setitem"}
_MUTATORS: Final = {
    *("add", "append", "clear", "discard", "extend", "fill", "insert", "pop", "popitem"),
    *("remove", "reverse", "setdefault", "sort", "update", "__setitem__"),
}


def patches(source: str) -> list[str]:
    """Return the expressions of a module that write into something imported, or run text."""
    nodes = list(ast.walk(ast.parse(source)))
    whole = _bound(node for node in nodes if isinstance(node, ast.Import))
    foreign = whole | _bound(node for node in nodes if isinstance(node, ast.ImportFrom))

    def shared(value: ast.AST) -> bool:
        """Say whether an expression is something imported, and not a new object made from that."""
        words = list(_words(value))
        made = any(isinstance(part, ast.Call) for part in ast.walk(value))
        found = not _FINDERS.isdisjoint(words)
        return found or (bool(words) and words[-1] in foreign and not made)

    for node in nodes:  # Another name for something imported is as good as the first.
        if isinstance(node, ast.Assign) and shared(node.value):
            foreign |= {target.id for target in node.targets if isinstance(target, ast.Name)}

    def writes(node: ast.AST) -> bool:
        if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
            return shared(node.value)
        if not isinstance(node, ast.Call):
            return getattr(node, "id", None) in _ESCAPES or getattr(node, "attr", 0) in _NAMESPACES
        called = next(_words(node.func), None)
        if called in _SETTERS and node.args:
            return shared(node.args[0])
        if called not in _MUTATORS or not isinstance(node.func, ast.Attribute):
            return False
        # `np.add(...)` is a library's function, and the environment holds no code.
        owner = ast.unparse(node.func.value)
        return shared(node.func.value) and owner not in {*whole, "os.environ"}

    return [ast.unparse(node) for node in nodes if writes(node)]


def _bound(imports: Iterable[ast.Import | ast.ImportFrom]) -> set[str]:
    return {name.asname or name.name.partition(".")[0] for node in imports for name in node.names}


def _words(node: ast.AST) -> Iterator[str]:
    """Yield the names along a chain of attributes, subscripts and calls, from its end."""
    while isinstance(node, ast.Attribute | ast.Subscript | ast.Call):
        if isinstance(node, ast.Attribute):
            yield node.attr
        node = node.func if isinstance(node, ast.Call) else node.value
    if isinstance(node, ast.Name):
        yield node.id


def changed_by_importing(trusted: Iterable[str], then: Callable[[], object]) -> list[str]:
    """Import the trusted modules, call `then`, and return the names that it rebound or changed."""
    modules = [*map(importlib.import_module, trusted), builtins]
    modules += [sys.modules[name] for name in ("numpy", "opendp.core", "opendp.measurements")]

    def snapshot() -> dict[str, list[object]]:
        found = {f"{m.__name__}.{name}": value for m in modules for name, value in vars(m).items()}
        for name, value in list(found.items()):
            if isinstance(value, type) and value.__module__ == name.rpartition(".")[0] != "numpy":
                found |= {f"{name}.{member}": inner for member, inner in vars(value).items()}
        return {name: [value, *_contents(value)] for name, value in found.items()}

    before = snapshot()
    then()
    after = snapshot()
    # A new name matters only if it hides a builtin or an inherited method.
    hiding = {name for name in after.keys() - before if _hides(name, before)}
    same = (list(map(id, before[name])) == list(map(id, after.get(name, []))) for name in before)
    return sorted(hiding | {name for name, kept in zip(before, same, strict=True) if not kept})


def _contents(value: object) -> list[object]:
    if isinstance(value, dict | list | set):
        return [*value, *(value.values() if isinstance(value, dict) else ())]
    return [value.__code__] if isinstance(value, FunctionType) else []


def _hides(name: str, before: dict[str, list[object]]) -> bool:
    owner, _, last = name.rpartition(".")
    kind = before.get(owner, [None])[0]
    bases = kind.__mro__[1:] if isinstance(kind, type) else [builtins]
    return any(hasattr(base, last) for base in bases) and not owner.startswith("numpy")
