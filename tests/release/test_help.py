"""`help()` and `--help` describe every option."""

import inspect
import re
import shlex

import pytest

import zvnumba as zn
from zvnumba.api.keywords import option_names
from zvnumba.cli.app import COMMANDS, _close_bare, _join_numbers, app
from zvnumba.cli.help import EXAMPLES, OTHER

FUNCTIONS = {
    name: value
    for holder in (zn, zn.Store)
    for name in dir(holder)
    if not name.startswith("_") and inspect.isfunction(value := getattr(holder, name))
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring_describes_every_option(name):
    function = FUNCTIONS[name]
    described = re.findall(r"^    (\w+): \S", inspect.getdoc(function), re.MULTILINE)
    assert sorted(described) == sorted(option_names(function)), "see zvnumba/api/keywords.py"


def test_the_options_behind_two_stars_count():
    assert {"memory", "chunk_shape", "skip_rows"} <= set(option_names(zn.build))
    assert "skip_rows" not in zn.build_pyramid.__doc__


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_groups_its_flags_and_gives_examples(cli, name):
    text = cli(name, "--help").out
    assert OTHER not in text, "give the new flag a section in zvnumba/cli/help.py"
    for parameter in COMMANDS[name].params:
        if parameter.param_type_name == "option":
            assert parameter.help
            assert re.search(rf"^  (-\w, )?{parameter.opts[0]}\s", text, re.MULTILINE)
    examples = re.findall(r"^  zvnumba (.*)", text.partition("\nExamples:\n")[2], re.MULTILINE)
    assert len(examples) == len(EXAMPLES[name]) > 0
    for example in examples:
        words = _close_bare(_join_numbers(shlex.split(example)[1:]))
        app.get_command(None, name).make_context(name, words).close()


def test_no_summary_is_cut_short(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "50")
    listed = " ".join(cli("--help").out.split())
    for name, command in COMMANDS.items():
        summary = " ".join(command.help.partition("\n\n")[0].split())
        assert f"{name} {summary}" in listed
