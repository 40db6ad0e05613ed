"""MkDocs hooks that let the same Markdown serve in the repository and on the site."""

from __future__ import annotations

import posixpath
import re
import shutil
import tempfile
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
_TOP_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
_LOCAL_LINK = re.compile(r"(?<=\]\()[^)#:\s]+(?=[)#])")
_installed = tempfile.TemporaryDirectory()


@event_priority(100)
def on_config(config: MkDocsConfig) -> None:
    """Show mkdocstrings the package as it is installed, with agents/ inside stl_gym/."""
    package, ignore = Path(_installed.name, "stl_gym"), shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "stl_gym", package, ignore=ignore, dirs_exist_ok=True)
    shutil.copytree(ROOT / "agents", package / "agents", ignore=ignore, dirs_exist_ok=True)
    config.plugins["mkdocstrings"].config["handlers"]["python"]["paths"] = [_installed.name]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the README and CONTRIBUTING, and a listing of each file outside docs/ that is linked."""
    for source, page in _TOP_PAGES.items():
        files.append(File.generated(config, page, abs_src_path=str(ROOT / source)))
    targets = {
        _target(file, link)
        for file in files.documentation_pages()
        for link in _LOCAL_LINK.findall(file.content_string)
    }
    for target in sorted(targets - _TOP_PAGES.keys()):
        if not target.startswith("docs/"):
            content, hidden = _listing(target), InclusionLevel.NOT_IN_NAV
            files.append(
                File.generated(config, _on_site(target), content=content, inclusion=hidden)
            )


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    if page.file.src_uri.startswith("source/"):
        return markdown
    folder = posixpath.dirname(page.file.src_uri) or "."
    markdown = _LOCAL_LINK.sub(
        lambda link: posixpath.relpath(_on_site(_target(page.file, link[0])), folder), markdown
    )
    # In a table, GitHub needs a backslash before a bar in code, and Python-Markdown would show it.
    return re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)


def _target(file: File, link: str) -> str:
    """The path in the repository that a page's link leads to."""
    folder = (
        "" if file.src_uri in _TOP_PAGES.values() else posixpath.dirname(f"docs/{file.src_uri}")
    )
    return posixpath.normpath(posixpath.join(folder, link))


def _on_site(path: str) -> str:
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return _TOP_PAGES.get(path, f"source/{path}.md")


def _listing(target: str) -> str:
    path = ROOT / target
    if not path.exists():
        raise PluginError(f"A page links to {target}, which does not exist.")
    parts = [f"# {target}"]
    for file in sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]:
        opening = f'````{file.suffix[1:] or "text"} title="{file.name}"'
        parts.append(f"{opening}\n{file.read_text('utf-8')}\n````")
    return "\n\n".join(parts)
