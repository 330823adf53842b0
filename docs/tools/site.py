"""MkDocs hooks: the order of the pages, the generated reference, and links that leave the site."""

import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

DOCS = Path(__file__).parents[1]
LINK = re.compile(r"(?<!!)\[([^\]]+)\]\((?!https?:|#)([^)#]+)[^)]*\)")
GENERATED = re.compile(r"^<!-- generated: ([\w.]+) -->$", re.M)
SECTIONS = ("guides", "explanations", "reference")


def on_config(config: Any) -> None:
    """Pages stand in the order in which index.md lists them; any others follow by name."""
    listed = [target for _, target in LINK.findall((DOCS / "index.md").read_text("utf-8"))]
    place = {target: at for at, target in enumerate(listed)}

    def pages(pattern: str) -> list[str]:
        found = sorted(page.relative_to(DOCS).as_posix() for page in DOCS.glob(pattern))
        return sorted(found, key=lambda page: place.get(page, len(listed)))

    config.nav = [
        {"Start": "index.md"},
        *({section.title(): pages(f"{section}/*.md")} for section in SECTIONS),
        *(page for page in pages("*.md") if page != "index.md"),
    ]


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    def within_site(link: re.Match[str]) -> str:
        target = (Path(page.file.abs_src_path).parent / link[2]).resolve()
        if target.is_relative_to(DOCS.resolve()) or not target.exists():
            return link[0]
        path = target.relative_to(DOCS.resolve().parent).as_posix()
        return link[1] if path in link[1] else f"{link[1]} (`{path}`)"

    def generated(mark: re.Match[str]) -> str:
        return "\n".join(command_line() if mark[1] == "commands" else python_names(mark[1]))

    return GENERATED.sub(generated, LINK.sub(within_site, markdown))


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
