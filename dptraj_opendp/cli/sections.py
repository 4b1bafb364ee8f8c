"""List options under headings in `--help`, and pass a section's values as one argument."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import click

Command = Callable[..., object]
"""This is the type of a click command's function, which gets untyped values by name."""


class _Option(click.Option):
    """This is a click option with the heading under which `--help` lists it."""

    def __init__(self, declarations: list[str], *, heading: str, **settings: Any) -> None:
        super().__init__(declarations, **settings)
        self.heading = heading


class Sectioned(click.Command):
    """This is a click command whose `--help` lists options under headings, and the others last."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the options part of `--help`, with each option under its section's heading."""
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in sorted(self.get_params(ctx), key=lambda p: not isinstance(p, _Option)):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "heading", "Options"), []).append(row)
        for heading, rows in sections.items():
            with formatter.section(heading):
                formatter.write_dl(rows)


def section(
    heading: str,
    keyword: str,
    options: Mapping[str, Mapping[str, Any]],
    build: Callable[..., object] = dict,
) -> Callable[[Command], Command]:
    """Return a decorator that gives a command some options under one heading.

    Args:
        heading: The heading in `--help`.
        keyword: The argument in which the command gets the values. Sections that name the same one
            share a dict.
        options: The settings of each option for click, by its flags.
        build: What makes the argument from the values, which it gets by name.
    """
    names = [str(click.Option(flags.split()).name) for flags in options]

    def decorate(command: Command) -> Command:
        """Return a command's function, wrapped so that it takes this section's options."""

        @functools.wraps(command)
        def gathered(**arguments: Any) -> object:
            """Call the command with the values of one section's options as a single argument."""
            values = {name: arguments.pop(name) for name in names}
            return command(**{keyword: build(**arguments.pop(keyword, {}), **values)}, **arguments)

        for flags, settings in reversed(list(options.items())):
            click.option(*flags.split(), cls=_Option, heading=heading, **settings)(gathered)
        return gathered

    return decorate


def number(kind: type, help: str, metavar: str | None = None) -> dict[str, Any]:
    """Return click's settings for an option whose value has the type `kind`, such as int."""
    return {"type": kind, "metavar": metavar, "help": help}


def text(metavar: str, help: str) -> dict[str, Any]:
    """Return click's settings for an option that takes any text."""
    return {"metavar": metavar, "help": help}


def choice(help: str, *choices: str, default: str | None = None) -> dict[str, Any]:
    """Return click's settings for an option that takes one of `choices`."""
    return {"type": click.Choice(choices), "help": help, "default": default, "show_default": True}


def flag(help: str) -> dict[str, Any]:
    """Return click's settings for an on/off flag, which takes no value."""
    return {"is_flag": True, "help": help}
