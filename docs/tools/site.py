"""Build the manual: complete the pages in build/pages, and have Zensical make build/site of them.

python -m docs.tools.site
"""

import importlib
import inspect
import json
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

DOCS = Path(__file__).resolve().parents[1]
SETTINGS = DOCS / "tools/zensical.toml"
LINK = re.compile(r"(?<!!)\[([^\]]+)\]\((?!https?:|#)([^)#]+)[^)]*\)")
GENERATED = re.compile(r"^<!-- generated: ([\w.]+) -->$", re.M)
# Zensical prints these, but even its strict build goes on.
DOCSTRING_WARNING = re.compile(r"^(griffe|mkdocstrings)\w*: ", re.M)
SECTIONS = ("guides", "explanations", "reference")


def build(docs: Path, folder: Path) -> None:
    """Make ``folder/site`` from the pages in ``docs``. A fault in them ends the program."""
    pages = folder / "pages"
    shutil.rmtree(pages, ignore_errors=True)
    shutil.copytree(docs, pages, ignore=shutil.ignore_patterns("tools"))
    for page in docs.rglob("*.md"):
        (pages / page.relative_to(docs)).write_text(completed(page, docs), "utf-8")

    settings = folder / SETTINGS.name
    nav = f"nav = {navigation(docs)}"
    settings.write_text(SETTINGS.read_text("utf-8").replace("nav = []", nav), "utf-8")
    # Without --clean, a page that has not changed would keep the docstrings of an earlier build.
    command = ["zensical", "build", "--strict", "--clean", "--config-file", settings.name]
    done = subprocess.run([sys.executable, "-m", *command], cwd=folder, stderr=subprocess.PIPE)
    messages = done.stderr.decode("utf-8", "replace")
    print(messages, end="", file=sys.stderr)
    if done.returncode or DOCSTRING_WARNING.search(messages):
        raise SystemExit(f"The manual has faults. Mend their sources, not the copies in {pages}.")


def navigation(docs: Path) -> str:
    """A TOML array of the pages, in the order in which index.md lists them; others follow."""
    index = (docs / "index.md").read_text("utf-8")
    listed = [target for _, target in LINK.findall(index)]
    place = {target: at for at, target in enumerate(listed)}

    def pages(pattern: str) -> list[str]:
        found = sorted(page.relative_to(docs).as_posix() for page in docs.glob(pattern))
        return sorted(found, key=lambda page: place.get(page, len(listed)))

    groups = {"Start": ["index.md", *(page for page in pages("*.md") if page != "index.md")]}
    groups |= {section.title(): pages(f"{section}/*.md") for section in SECTIONS}
    entries = [f"{{ {title} = {json.dumps(group)} }}" for title, group in groups.items() if group]
    return f"[{', '.join(entries)}]"


def completed(page: Path, docs: Path) -> str:
    """A page with its generated parts, and with a path in place of each link that leaves docs."""

    def within_site(link: re.Match[str]) -> str:
        target = (page.parent / link[2]).resolve()
        # Zensical checks links to pages and pictures, but not those to other files.
        if not target.exists():
            raise SystemExit(f"{page} links to {link[2]}, which does not exist.")
        if target.is_relative_to(docs):
            return link[0]
        path = target.relative_to(docs.parent).as_posix()
        return link[1] if path in link[1] else f"{link[1]} (`{path}`)"

    def generated(mark: re.Match[str]) -> str:
        return "\n".join(command_line() if mark[1] == "commands" else python_names(mark[1]))

    return GENERATED.sub(generated, LINK.sub(within_site, page.read_text("utf-8")))


def python_names(module_name: str) -> Iterator[str]:
    """An mkdocstrings entry for each public name of a module, the functions first."""
    module = importlib.import_module(module_name)
    # A name that needs an extra stays out of __all__; only type checkers see it imported.
    on_demand = re.findall(r"import (\w+) as \1\b", inspect.getsource(module))
    public = {name: getattr(module, name) for name in [*module.__all__, *on_demand]}
    for name in sorted(public, key=lambda name: (inspect.isclass(public[name]), name.lower())):
        item = public[name]
        if not callable(item):
            continue
        # Users construct the applications; results are only ever returned to them.
        constructed = module_name == "dcur.apps"
        yield f"::: {item.__module__}.{item.__qualname__}"
        yield "    options:"
        yield f"      heading: {module_name}.{name}"
        yield f"      toc_label: {name}"
        yield f"      merge_init_into_class: {str(constructed).lower()}\n"


def command_line() -> Iterator[str]:
    """Each command's help, and a table of its arguments and flags."""
    from dcur.cli import app

    group: Any = typer.main.get_command(app)
    for name in group.list_commands(None):
        command = group.commands[name]
        shown = [option for option in command.params if not getattr(option, "hidden", False)]
        arguments = [_spelling(each) for each in shown if each.param_type_name == "argument"]
        yield f"## dcur {name}\n"
        yield f"```text\n{' '.join(['dcur', name, *arguments, '[OPTIONS]'])}\n```\n"
        yield f"{_plain(inspect.cleandoc(command.help or ''))}\n"
        yield "| Argument or flag | Meaning |\n| --- | --- |"
        for option in shown:
            spelling = _spelling(option).replace("|", "&#124;").replace("-", "-&#8288;")
            yield f"| <code>{spelling}</code> | {_meaning(option)} |"
        yield ""


def _spelling(option: Any) -> str:
    value = option.metavar or option.name.upper()
    if option.param_type_name == "argument":
        return value
    flags = ", ".join(option.opts + option.secondary_opts)
    return flags if option.is_flag else f"{flags} {value}"


def _meaning(option: Any) -> str:
    text = _plain(" ".join((option.help or "").split())).replace("|", "\\|")
    if option.required and option.param_type_name == "option":
        return f"{text} Required."
    if option.default is None or isinstance(option.default, bool):
        return text
    return f"{text} Default: `{option.default}`."


def _plain(text: str) -> str:
    """Help is plain text, in which * and < mean themselves."""
    return text.replace("*", "\\*").replace("<", "&lt;")


if __name__ == "__main__":
    build(DOCS, DOCS.parent / "build")
