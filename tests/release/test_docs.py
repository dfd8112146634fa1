"""The manual's examples run, and it names what the program has."""

import re
import shlex
from pathlib import Path

import laspy
import pytest

import zvnumba as zn
from zvnumba.cli.app import COMMANDS, app

PROJECT = Path(__file__).resolve().parents[2]
PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]


def test_the_tutorial(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = (PROJECT / "docs/tutorial.md").read_text(), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
            continue
        for line in code.splitlines():
            done = cli(*shlex.split(line)[1:])
            assert done.code == 0, (line, done.err)
    back, scan = (laspy.read(name).points.array for name in ("back.laz", "demo/village.laz"))
    assert len(back) == len(scan) == names["total"]


def test_every_name_and_flag_is_in_the_manual():
    text = "".join(page.read_text() for page in PAGES)
    parameters = (each for name in COMMANDS for each in app.get_command(None, name).params)
    flags = {each.opts[0] for each in parameters if each.param_type_name == "option"} - {"--output"}
    assert not [name for name in (*zn.__all__[1:], *flags) if not re.search(rf"{name}\b", text)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
