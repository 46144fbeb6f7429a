"""MkDocs hooks that make a site of the manual, whose pages are written to be read in the checkout.

The README is the first page, and its table of pages orders the navigation. A linked file that is
not in docs/ becomes a page too. A link that leads nowhere is left for MkDocs to report.
"""

import posixpath
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[1]
#: The target of a relative link or picture, without its anchor. Code is matched so as to skip it.
LINK = re.compile(
    r'^```.*?^```|`[^`\n]*`|(?:\]\(|src=")(?P<target>[^\s)"#:]+)(?=[)"#])', re.M | re.S
)


def on_config(config: MkDocsConfig) -> None:
    manual = _text("README.md").partition("\n## Manual\n")[2]
    rows = re.findall(r"^\| \[(.+?)\]\((.+?)\)", manual, re.M)
    pages = [{title: _place(path)} for title, path in rows]
    others = sorted({page.name for page in ROOT.glob("docs/*.md")} - {_place(p) for _, p in rows})
    config.nav = [{"Overview": "index.md"}, *pages, *others, "api.md"]


def on_files(files: Files, config: MkDocsConfig) -> None:
    waiting = ["README.md", *(f"docs/{file.src_uri}" for file in files.documentation_pages())]
    seen = set(waiting)

    def relink(match: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(path), match["target"] or "/"))
        if not match["target"] or target.startswith("..") or not (ROOT / target).exists():
            return match[0]
        if target not in seen and not target.startswith("docs/"):
            seen.add(target)
            waiting.append(target)
        link = posixpath.relpath(_place(target), posixpath.dirname(_place(path)) or ".")
        return match[0].replace(match["target"], link)

    while waiting:
        path = waiting.pop()
        content = LINK.sub(relink, _text(path))
        if known := files.get_file_from_path(_place(path)):
            known.content_string = content
        else:
            _add(files, config, _place(path), content=content, inclusion=InclusionLevel.NOT_IN_NAV)
    _add(files, config, "api.md", content=_interface())
    # Wide enough for code of 100 columns.
    _add(files, config, "wide.css", content=".md-grid { max-width: 72rem; }")


def _interface() -> str:
    """A page that asks mkdocstrings for every public name, `fit` and the other functions first."""
    package, text = griffe.load("manyfit", search_paths=[ROOT / "python"]), ""
    for module, title, level in (package, "Python interface", 1), (package["nag"], "nag", 2):
        text += f"{'#' * level} {title}\n\n"
        names = [name for name in map(str, module.exports) if name not in module.modules]
        for name in sorted(names, key=lambda name: (name[0].isupper(), not name.startswith("fit"))):
            # The other classes are made by manyfit, and their constructors are private.
            is_made_by_users = name in ("Model", "FileObjManager")
            options = f"heading_level: {level + 1}, merge_init_into_class: {is_made_by_users}"
            text += f"::: {module.path}.{name}\n    options: {{ {options} }}\n\n"
    return text


def _add(files: Files, config: MkDocsConfig, place: str, **keywords: Any) -> None:
    files.append(File.generated(config, place, **keywords))


def _place(path: str) -> str:
    """Where a path of the checkout is in the site."""
    if path == "README.md":
        return "index.md"
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return f"files/{path.removesuffix('.md')}.md"


def _text(path: str) -> str:
    """A file or a folder of the checkout, as Markdown."""
    source = ROOT / path
    if source.is_dir():
        names = sorted(child.name for child in source.iterdir() if child.is_file())
        return f"# {path}\n\n" + "".join(f"- [{name}]({source.name}/{name})\n" for name in names)
    text = source.read_text(encoding="utf-8")
    if source.suffix != ".md":
        return f"# {path}\n\n````{source.suffix[1:]}\n{text}\n````\n"
    # As rustdoc does, hide the lines of a Rust example that begin with "# ".
    hide = lambda block: re.sub(r"^# .*\n", "", block[0], flags=re.M)  # noqa: E731
    return re.sub(r"^```rust\n.*?^```", hide, text, flags=re.M | re.S)
