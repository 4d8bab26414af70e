"""Every example in the README and the manual runs, and every link leads somewhere."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import ehjax

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
INDEX = ROOT / "docs" / "index.md"
TOPICS = [page for page in PAGES[1:] if page != INDEX]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def examples(page):
    """Python blocks, and the ehjax commands of shell blocks, in order."""
    for language, text in FENCE.findall(page.read_text()):
        if language == "python":
            yield text
        elif language == "sh":
            lines = text.replace("\\\n", " ").splitlines()
            yield from (shlex.split(line, True) for line in lines if line.startswith("ehjax "))


@pytest.mark.long
@pytest.mark.parametrize("page", [p for p in PAGES if any(examples(p))], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, tmp_path_factory, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    # The commands of all pages share what they compile.
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path_factory.getbasetemp())}
    namespace = {"__name__": "__main__"}
    for example in examples(page):
        if isinstance(example, str):
            exec(compile(example, page.name, "exec"), namespace)
        else:
            command = [sys.executable, "-m", *example]
            done = subprocess.run(command, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text()))
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert not [page for page in TOPICS if f"docs/{page.name}" not in PAGES[0].read_text()]


def test_the_index_lists_every_page():
    """Its tables are also the navigation of the site."""
    listed = re.findall(r"^\| \[.+?\]\((.+?\.md)\)", INDEX.read_text(), re.MULTILINE)
    assert sorted(listed) == [page.name for page in TOPICS]


@pytest.mark.parametrize("name", ehjax.__all__)
def test_the_reference_has_every_public_name(name):
    """The site puts a package's names at its marker, and `make docs` fails if one is lost."""
    markers = re.findall(r"<!-- public names of: (.+) -->", (ROOT / "docs" / "api.md").read_text())
    member = getattr(ehjax, name)
    assert " ".join(markers).split().count(member.__module__.split(".")[1]) == 1
    assert member.__doc__


def test_the_reference_matches_the_docstrings():
    """Run `python docs/site/api_page.py` to bring it up to date."""
    script = runpy.run_path(str(ROOT / "docs" / "site" / "api_page.py"))
    assert script["current_page"]() == script["PAGE"].read_text("utf-8")
