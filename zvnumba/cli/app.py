"""The `zvnumba` program: gathers the commands and turns failures into messages and exit codes."""

import json
import re
import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Annotated

import typer

from zvnumba._version import __version__
from zvnumba.errors import OptionError, ZVError

COMMANDS = ("demo", "build", "coarsen", "validate", "info", "export", "preview", "migrate")
_MAY_BE_BARE = ("--shard", "--draco")
_NUMBERS = re.compile(r"[-+]?(\d|\.\d|inf)[-+\d.,einf]*", re.IGNORECASE)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _name in COMMANDS:
    if find_spec(f"zvnumba.cli.{_name}"):
        app.command(_name)(import_module(f"zvnumba.cli.{_name}").command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"zvnumba {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Write, coarsen, read and validate Zarr Vectors stores."""


def _join_box(arguments: list[str]) -> list[str]:
    """Fold `--bbox 1 -2 3 4` into one argument: the parser has no options of open length."""
    if "--bbox" not in arguments:
        return arguments
    start = stop = arguments.index("--bbox") + 1
    while stop < len(arguments) and _NUMBERS.fullmatch(arguments[stop]):
        stop += 1
    joined = ",".join(arguments[start:stop])
    return [*arguments[: start - 1], f"--bbox={joined}", *arguments[stop:]]


def _fill_values(arguments: list[str]) -> list[str]:
    """Give a bare `--shard` or `--draco` its default: the parser has no optional values."""
    following = [*arguments[1:], ""]
    return [
        f"{argument}=default"
        if argument in _MAY_BE_BARE and not _NUMBERS.fullmatch(after)
        else argument
        for argument, after in zip(arguments, following, strict=False)
    ]


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Exits with 0 when done, 1 when it failed, 2 on wrong usage."""
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        app(_fill_values(_join_box(arguments)), prog_name="zvnumba")
    except (ZVError, OSError) as error:
        print(f"zvnumba: {error}", file=sys.stderr)
        if "--json" in arguments:
            print(json.dumps({"ok": False, "error": str(error)}))
        sys.exit(2 if isinstance(error, OptionError) else 1)
