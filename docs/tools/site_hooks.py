"""MkDocs hooks, so that one set of pages reads well both on a git host and as a site.

The README becomes the home page, and each source file that a page links to gets a page of its own.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
_LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)#]+")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme))
    linked = {
        _in_repository(file, target)
        for file in files.documentation_pages()
        for target in _LINK.findall(file.content_string)
    }
    for path in sorted(linked):
        if not path.startswith("docs/") and path != "README.md" and (ROOT / path).is_file():
            source = (ROOT / path).read_text(encoding="utf-8")
            front = "---\nsource: true\n---\n"
            content = f"{front}# `{path}`\n\n````{Path(path).suffix[1:]}\n{source}````\n"
            unlisted = InclusionLevel.NOT_IN_NAV
            files.append(
                File.generated(config, _on_site(path), content=content, inclusion=unlisted)
            )
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    if page.meta.get("source"):
        return markdown

    def moved(link: re.Match[str]) -> str:
        target = _on_site(_in_repository(page.file, link[0]))
        return posixpath.relpath(target, posixpath.dirname(page.file.src_uri) or ".")

    return _LINK.sub(moved, markdown)


def _in_repository(file: File, target: str) -> str:
    folder = "" if file.src_uri == "index.md" else posixpath.dirname(f"docs/{file.src_uri}")
    return posixpath.normpath(posixpath.join(folder, target))


def _on_site(path: str) -> str:
    if path == "README.md":
        return "index.md"
    return path.removeprefix("docs/") if path.startswith("docs/") else f"source/{path}.md"
