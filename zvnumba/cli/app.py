"""The `zvnumba` program: gathers the commands and turns failures into messages and exit codes."""

import gc
import json
import os
import re
import sys
from itertools import zip_longest
from typing import NoReturn

import click

from zvnumba._version import __version__
from zvnumba.cli import append, build, coarsen, demo, export, info, migrate, preview, validate, view
from zvnumba.cli.help import ExplainedCommand
from zvnumba.errors import OptionError, ZVError

COMMANDS = {
    "demo": demo.command,
    "build": build.command,
    "append": append.command,
    "coarsen": coarsen.command,
    "validate": validate.command,
    "info": info.command,
    "export": export.command,
    "preview": preview.command,
    "view": view.command,
    "migrate": migrate.command,
}
_NUMBERS = re.compile(r"[-+]?(\d|\.\d|inf)[-+\d.,einf]*", re.IGNORECASE)
_LISTS = ("--bbox", "--polygon", "--near")
_BARE = ("--shard", "--draco")
_FAILED, _WRONG_USAGE, _INTERRUPTED = 1, 2, 130


class _Commands(click.Group):
    """Lists the commands in the order of their use, not of the alphabet."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)


@click.group(
    cls=_Commands,
    commands={name: ExplainedCommand(name, command) for name, command in COMMANDS.items()},
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="New here? Try `zvnumba demo`. `zvnumba COMMAND --help` gives options and examples.",
)
@click.version_option(__version__, message="zvnumba %(version)s")
def app() -> None:
    """Write, coarsen, read and validate Zarr Vectors stores."""


def _join_numbers(arguments: list[str]) -> list[str]:
    """Fold `--bbox 1 -2 3 4` into one argument: the parser has no options of open length."""
    for name in _LISTS:
        if name in arguments:
            start = stop = arguments.index(name) + 1
            while stop < len(arguments) and _NUMBERS.fullmatch(arguments[stop]):
                stop += 1
            if stop > start:
                joined = ",".join(arguments[start:stop])
                arguments = [*arguments[: start - 1], f"{name}={joined}", *arguments[stop:]]
    return arguments


def _close_bare(arguments: list[str]) -> list[str]:
    """Keep an option whose number may be left out from taking a path that follows it."""
    return [
        f"{word}=" if word in _BARE and not _NUMBERS.fullmatch(following) else word
        for word, following in zip_longest(arguments, arguments[1:], fillvalue="")
    ]


def main(arguments: list[str]) -> NoReturn:
    """Run a command. Exits with 0 when done, 1 when it failed, 2 on wrong usage."""
    words = _close_bare(_join_numbers(arguments))
    try:
        sys.exit(app.main(words, "zvnumba", standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()
        message, code = error.format_message(), error.exit_code
    except click.Abort as error:
        if isinstance(error.__cause__, EOFError):  # click takes it for Ctrl-D at a prompt.
            raise error.__cause__ from None
        message, code = "Interrupted.", _INTERRUPTED
        print(f"zvnumba: {message}", file=sys.stderr)
    except (ZVError, OSError) as error:
        message = str(error)
        code = _WRONG_USAGE if isinstance(error, OptionError) else _FAILED
        print(f"zvnumba: {message}", file=sys.stderr)
    if "--json" in arguments:
        print(json.dumps({"ok": False, "error": message}))
    sys.exit(code)


def program() -> NoReturn:
    """Run `main` as a process of its own."""
    # Imports make many lasting objects. Searching them for cycles, again and again and once more
    # at exit, would take a fifth of a short run.
    gc.set_threshold(200_000, 2, 2)
    # No command multiplies large matrices, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        main(sys.argv[1:])
    finally:
        gc.freeze()
