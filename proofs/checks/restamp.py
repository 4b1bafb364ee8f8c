"""`python -m proofs.checks.restamp [PROOF.md ...]` records that proofs were reread.

A proof links to its source files in a paragraph that starts with `**Proves**`, and ends with a
stamp for each: a digest of its syntax tree. Without arguments, every stale proof is restamped.
"""

from __future__ import annotations

import ast
import hashlib
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Final

ROOT: Final = Path(__file__).resolve().parents[2]
PACKAGE: Final = "dptraj_opendp"
FOLDER: Final = ROOT / "proofs"
INDEX: Final = "README.md"

_HEADING: Final = "\n## Stamps\n"
_LAYOUT: Final = {"ctx", "kind", "type_comment"}


def read_proofs() -> dict[str, str]:
    """Return the text of each proof, by its file's name."""
    files = sorted(file for file in FOLDER.glob("*.md") if file.name != INDEX)
    return {file.name: file.read_text("utf-8") for file in files}


def read_sources() -> dict[str, str]:
    """Return the text of each module in this checkout, by its path within the package."""
    files = sorted((ROOT / PACKAGE).rglob("*.py"))
    return {file.relative_to(ROOT / PACKAGE).as_posix(): file.read_text("utf-8") for file in files}


def subjects(proof: str) -> list[str]:
    """Return the files that a proof links to under `**Proves**`."""
    paragraph = re.search(r"^\*\*Proves\*\*(.*?)\n\n", proof, re.MULTILINE | re.DOTALL)
    return re.findall(rf"\]\(\.\./{PACKAGE}/([^)]+)\)", paragraph[1]) if paragraph else []


def stamp(source: str) -> str:
    """Return a digest that ignores comments, docstrings and layout, alike on every Python."""
    return hashlib.sha256(_spelled(ast.parse(source)).encode()).hexdigest()[:12]


def _spelled(value: object) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_spelled, value))}]"
    if not isinstance(value, ast.AST):
        return ascii(value)
    fields = []
    for name, field in ast.iter_fields(value):
        if isinstance(field, list):
            field = [item for item in field if not _says_nothing(item, value)]
        if name not in _LAYOUT and field is not None and field != []:
            fields.append(f"{name}={_spelled(field)}")
    return f"{type(value).__name__}({','.join(fields)})"


def _says_nothing(node: object, parent: ast.AST) -> bool:
    """Recognise a docstring, and the empty strings that some parsers leave in an f-string."""
    if isinstance(parent, ast.JoinedStr):
        return isinstance(node, ast.Constant) and node.value == ""
    text = node.value if isinstance(node, ast.Expr) else None
    return isinstance(text, ast.Constant) and isinstance(text.value, str)


def stale(proof: str, sources: Mapping[str, str]) -> list[str]:
    """Return the files that changed, came or went since a proof was stamped."""
    rows = re.findall(r"^([0-9a-f]{12})  (\S+)$", proof.partition(_HEADING)[2], re.MULTILINE)
    then = {file: digest for digest, file in rows}
    now = {file: stamp(sources[file]) for file in subjects(proof)}
    return sorted(file for file in then | now if then.get(file) != now.get(file))


def restamped(proof: str, sources: Mapping[str, str]) -> str:
    """Return a proof's text with the stamps of `sources`."""
    prose = proof.partition(_HEADING)[0]
    rows = "".join(f"{stamp(sources[file])}  {file}\n" for file in subjects(proof))
    return f"{prose}{_HEADING}\n```text\n{rows}```\n" if rows else prose


def main(arguments: list[str]) -> None:
    """Restamp the named proofs, or all of them, and print the files that had changed."""
    proofs, sources = read_proofs(), read_sources()
    names = [Path(argument).name for argument in arguments] or list(proofs)
    if unknown := set(names) - proofs.keys():
        sys.exit(f"there is no proof {min(unknown)}: choose from {', '.join(proofs)}")
    for name in names:
        if missing := set(subjects(proofs[name])) - sources.keys():
            sys.exit(f"{name} proves {min(missing)}, which does not exist: mend the proof")
        if changes := stale(proofs[name], sources):
            (FOLDER / name).write_text(restamped(proofs[name], sources), "utf-8", newline="\n")
            print(f"{name}: {', '.join(changes)}")


if __name__ == "__main__":
    main(sys.argv[1:])
