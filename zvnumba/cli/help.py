"""The layout of `--help`: options under headings, and examples at the end."""

import inspect

import click

SECTIONS = {
    "Output": ("--output", "--overwrite", "--dry-run"),
    "Input": (
        *("--attributes", "--position-columns", "--object-id", "--edges", "--crs"),
        *("--encoding", "--skip-rows", "--skip-invalid"),
    ),
    "What to read": (
        *("--level", "--bbox", "--polygon", "--near", "--where"),
        *("--objects", "--groups", "--whole"),
    ),
    "Checks": ("--strict",),
    "Picture": ("--color", "--view", "--size", "--sheet"),
    "Viewer": ("--port", "--no-browser"),
    "Grid": ("--chunk-shape", "--bin-shape"),
    "Coarse levels": (
        *("--levels", "--ratios", "--chunk-growth", "--method", "--agg"),
        *("--sparsity", "--sparsity-strategy", "--seed", "--cross-level", "--cross-level-depth"),
    ),
    "Storage": (
        *("--format-version", "--compressor", "--shard", "--no-shard", "--object-index"),
        *("--dtype", "--compact", "--draco"),
    ),
    "Resources": ("--workers", "--memory", "--scheduler", "--scratch"),
    "Messages": ("--quiet", "--verbose", "--json", "--help"),
}
OTHER = "Other options"

_MOVED = {
    "validate": {"--level": "Checks"},
    "export": {"--attributes": "What to read", "--plain-text": "Output"},
}
"""Options that have another meaning in one command."""

EXAMPLES = {
    "demo": {"Make the folder demo, with a scan, a store and a picture": ""},
    "build": {
        "One scan, with default options": "scan.laz -o scan.zarrvectors",
        "Many tiles as one store, in 4 GiB": "'tiles/*.laz' -o survey.zarrvectors --memory 4GiB",
        "A table whose coordinates have unusual names": (
            "spots.csv -o spots.zarrvectors --position-columns u,v,w"
        ),
        "See the plan and write nothing": "scan.laz -o scan.zarrvectors --dry-run",
    },
    "append": {
        "Add a new flight": "survey.zarrvectors flight7.laz",
        "Add whatever is new in a folder": "survey.zarrvectors incoming/",
    },
    "coarsen": {
        "Make the default pyramid": "scan.zarrvectors",
        "Three levels that keep each bin's highest intensity": (
            "scan.zarrvectors --ratios 1,3,9 --agg intensity=max"
        ),
    },
    "validate": {
        "Check structure, metadata and data": "scan.zarrvectors",
        "Run every check, and show only what is wrong": "scan.zarrvectors --level 5 --quiet",
    },
    "info": {"Describe a store": "scan.zarrvectors", "For a script": "scan.zarrvectors --json"},
    "export": {
        "Every point": "scan.zarrvectors -o all.laz",
        "A coarse level": "scan.zarrvectors -o overview.ply --level 2",
        "The points in a box": "scan.zarrvectors -o part.laz --bbox 0 0 0 50 50 100",
    },
    "preview": {
        "Colour by class": "scan.zarrvectors -o classes.png --color class",
        "Compare the levels": "scan.zarrvectors -o levels.png --sheet",
    },
    "view": {
        "Open the browser": "scan.zarrvectors",
        "On a server, to reach through an SSH tunnel": "scan.zarrvectors --port 8000 --no-browser",
    },
    "migrate": {
        "To format 0.10": "old.zarrvectors -o new.zarrvectors --format-version 0.10",
        "To fewer, larger files": "old.zarrvectors -o new.zarrvectors --shard 8",
    },
}
"""For each command, what an example does and its arguments."""


class ExplainedCommand(click.Command):
    """`command`, with help that has sections and examples, and a summary that is never cut."""

    def __init__(self, name: str, command: click.Command) -> None:
        text = inspect.cleandoc(command.help or "")
        summary = " ".join(text.partition("\n\n")[0].split())
        super().__init__(
            name, callback=command.callback, params=command.params, help=text, short_help=summary
        )

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        titles = {flag: title for title, flags in SECTIONS.items() for flag in flags}
        titles |= _MOVED.get(str(self.name), {})
        sections: dict[str, list[tuple[str, str]]] = {title: [] for title in (*SECTIONS, OTHER)}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                sections[titles.get(max(parameter.opts, key=len), OTHER)].append(row)
        for title, rows in sections.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples"):
            for purpose, arguments in EXAMPLES[str(self.name)].items():
                # Not wrapped, so that it can be copied.
                line = f"zvnumba {self.name} {arguments}".rstrip()
                formatter.write(f"  # {purpose}\n  {line}\n")
