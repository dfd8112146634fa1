"""What has been public stays public. `surface.txt` may gain lines, and never loses one."""

import dataclasses
import inspect
import re
import typing
from pathlib import Path

import zvnumba as zn
from zvnumba.cli.app import COMMANDS, app

RECORD = Path(__file__).with_name("surface.txt")


def arguments(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind is each.VAR_KEYWORD:
            (options,) = typing.get_args(each.annotation)
            yield from (f"{name}({option}=)" for option in options.__annotations__)
        elif each.name != "self":
            where = "" if each.kind is each.KEYWORD_ONLY else f"{place}: "
            default = "" if each.default is each.empty else f"={each.default!r}"
            yield f"{name}({where}{each.name}{default})"


def members(name, kind):
    bases = (base.__name__ for base in kind.__mro__[1:-1])
    yield from (f"{name} is a {base}" for base in bases if not base.startswith("_"))
    if issubclass(kind, Exception):
        return
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    for member in {*dir(kind), *(field.name for field in fields)}:
        if not member.startswith("_"):
            yield f"{name}.{member}"
            if inspect.isfunction(method := getattr(kind, member, None)):
                yield from arguments(f"{name}.{member}", method)


def surface():
    for name in zn.__all__:
        yield name
        if inspect.isclass(value := getattr(zn, name)):
            yield from members(name, value)
        elif callable(value):
            yield from arguments(name, value)
    for name in COMMANDS:
        for parameter in app.get_command(None, name).params:
            yield from (f"zvnumba {name} {spelling}" for spelling in parameter.opts)


def test_the_surface_is_the_recorded_one():
    recorded, found = set(RECORD.read_text().splitlines()), set(surface())
    assert not recorded - found, "these were public and must stay"
    assert not found - recorded, "add these to surface.txt if they are to be public for good"


def test_type_checkers_see_every_name():
    stub = Path(zn.__file__).with_suffix(".pyi").read_text()
    assert set(re.findall(r" as (\w+)", stub)) == set(zn.__all__)


def test_every_name_has_a_docstring():
    assert not [name for name in zn.__all__ if not getattr(zn, name).__doc__]
