"""What was released is still there: names, signatures, and the command's flags.

`interface.json` records them. At a release, `python tests/test_interface.py` prints it anew.
"""

import importlib
import inspect
import json
import re
from pathlib import Path

import click
import pytest

from dptraj_opendp.cli import dptraj

MODULES = ["dptraj_opendp", "dptraj_opendp.io", "dptraj_opendp.audit", "dptraj_opendp.evaluation"]
STORED = Path(__file__).parent / "interface.json"


def parameters(value):
    """Each as `name`, `name=default`, or either after `*` if it goes by keyword only."""
    if not (inspect.isfunction(value) or inspect.ismethod(value) or inspect.isclass(value)):
        return []
    if inspect.isclass(value) and issubclass(value, BaseException):
        return [base.__name__ for base in reversed(value.__mro__)]
    spelled = []
    for each in inspect.signature(value).parameters.values():
        plain = isinstance(each.default, str | int | float | tuple | None)
        default = "" if each.default is each.empty else f"={each.default!r}" if plain else "=..."
        spelled.append("*" * (each.kind == each.KEYWORD_ONLY) + each.name + default)
    return spelled


def interface():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{module.__name__}.{name}"] = parameters(value)
            for member in vars(value) if inspect.isclass(value) else ():
                if not member.startswith("_"):
                    found[f"{module.__name__}.{name}.{member}"] = parameters(getattr(value, member))
    for name, command in dptraj.commands.items():
        for option in (each for each in command.params if isinstance(each, click.Option)):
            takes = [] if option.is_flag else getattr(option.type, "choices", [option.type.name])
            for flag in (*option.opts, *option.secondary_opts):
                found[f"dptraj {name} {flag}"] = list(takes)
    return found


def still_serves(old, new):
    """Positions keep their places, nothing is gone or changed, and what is new is optional."""
    positional = [each for each in old if not each.startswith("*")]
    new = [bare if (bare := each.partition("=")[0]) in old else each for each in new]
    added = set(new) - set(old)
    return (
        new[: len(positional)] == positional
        and set(old) <= set(new)
        and all("=" in each for each in added)
    )


def lost(released, today):
    def kept(name):
        old, new = released[name], today[name]
        return set(old) <= set(new) if name.startswith("dptraj ") else still_serves(old, new)

    return [name for name in released if name not in today or not kept(name)]


def test_nothing_that_was_released_is_lost():
    assert lost(json.loads(STORED.read_text("utf-8")), interface()) == []


def test_every_public_function_documents_each_of_its_arguments():
    undocumented = [
        f"{name}({argument})"
        for module in map(importlib.import_module, MODULES)
        for name in module.__all__
        if inspect.isfunction(function := getattr(module, name))
        for argument in inspect.signature(function).parameters
        if not re.search(rf"(?m)^    \**{argument}: ", inspect.getdoc(function))
    ]
    assert undocumented == []


@pytest.mark.parametrize(
    ("new", "serves"),
    [
        (["a", "b=1", "*c=2"], True),
        (["a", "b=1", "d=0", "*e=0", "*c=2"], True),
        (["a=0", "b=1", "*c=2"], True),
        (["a", "d=0", "b=1", "*c=2"], False),
        (["a", "b=2", "*c=2"], False),
        (["a", "b=1"], False),
        (["a", "b=1", "*c=2", "*d"], False),
    ],
)
def test_a_change_that_would_break_a_caller_is_noticed(new, serves):
    released = {"f": ["a", "b=1", "*c=2"], "dptraj x --y": ["one", "two"], "g": []}
    today = {"f": new, "dptraj x --y": ["two", "three"]}
    assert lost(released, today) == ["f"] * (not serves) + ["dptraj x --y", "g"]


if __name__ == "__main__":
    rows = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    print("{\n" + ",\n".join(rows) + "\n}")
