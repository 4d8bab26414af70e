"""MkDocs hooks that let the pages be plain files and keep every list in one place."""

import logging
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
log = logging.getLogger("mkdocs.hooks")


def on_config(config: MkDocsConfig) -> None:
    """The navigation: each table of index.md is a section, and the notebooks are the last."""
    config.nav = [{"Overview": "index.md"}]
    for section in (ROOT / "docs" / "index.md").read_text("utf-8").split("\n## ")[1:]:
        rows = re.findall(r"^\| \[(.+?)\]\((.+?\.md)\)", section, re.MULTILINE)
        if rows:
            config.nav.append({section.splitlines()[0]: [{title: page} for title, page in rows]})
    config.nav.append({"Notebooks": _notebooks()})


@event_priority(50)  # before the plugin that renders them
def on_files(files: Files, config: MkDocsConfig) -> None:
    for path in _notebooks():
        files.append(File(path, str(ROOT), config.site_dir, config.use_directory_urls))


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(r"<!-- public names of: (.+) -->\n(?:\n?\|.*\n?)*", _reference, markdown)
    markdown = re.sub(r"\]\(\.\./(notebooks/\w+\.ipynb)\)", r"](\1)", markdown)
    # The rest of the repository is not part of the site, so links to it become text.
    return re.sub(r"\[([^][]+)\]\(\.\./[^)]*\)", r"\1", markdown)


def on_page_content(html: str, page: Page, **_: Any) -> None:
    if page.file.src_uri == "api.md":
        for name in _public_names():
            if f'id="ehjax.{name}"' not in html:
                log.warning("ehjax.%s is missing from the API reference", name)


def _notebooks() -> list[str]:
    return sorted(f"notebooks/{path.name}" for path in ROOT.glob("notebooks/*.ipynb"))


def _public_names() -> dict[str, str]:
    """Each public name, with the package that defines it."""
    stub = (ROOT / "ehjax" / "__init__.pyi").read_text("utf-8")
    imports = re.findall(r"^from \.(\w+)\S* import \(?\s*(\w+)", stub, re.MULTILINE)
    return {name: package for package, name in imports}


def _reference(marker: re.Match[str]) -> str:
    names = [name for name, package in _public_names().items() if package in marker[1].split()]
    return "\n\n".join(f"::: ehjax.{name}" for name in sorted(names)) + "\n"
