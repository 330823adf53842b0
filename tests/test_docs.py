"""The examples in the manual and the docstrings run, and links lead somewhere."""

import doctest
import importlib
import pkgutil
import re
import tomllib

import pytest
import typer

import dcur
from dcur.cli import app
from docs.tools import examples, site
from docs.tools.examples import PAGES, ROOT

MODULES = [module.name for module in pkgutil.walk_packages(dcur.__path__, "dcur.")]
COMMANDS = typer.main.get_command(app).commands
WITH_CODE = [page for page in PAGES if examples.examples(page)]


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


def flags(command):
    return {flag for option in command.params for flag in option.opts + option.secondary_opts}


@each(WITH_CODE)
@pytest.mark.end_to_end
def test_examples_run_and_draw_their_pictures(page, tmp_path):
    try:
        examples.run(page, tmp_path)
    except examples.MissingData as missing:
        pytest.skip(str(missing))
    for picture in examples.pictures(page):
        assert (tmp_path / picture.name).exists()


@each([page for page in WITH_CODE if page.parent.name == "guides"])
def test_a_guide_shows_a_small_picture_from_its_own_code(page):
    assert examples.pictures(page)
    assert max(picture.stat().st_size for picture in examples.pictures(page)) < 200_000


@each(PAGES)
def test_links_lead_to_files(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


@each(PAGES)
def test_commands_use_flags_that_exist(page):
    for block in re.findall(r"^```sh\n(.*?)^```", page.read_text("utf-8"), re.S | re.M):
        for name, rest in re.findall(r"^dcur (\w+)([^#|\n]*)", block.replace("\\\n", ""), re.M):
            assert set(re.findall(r" (--?[a-z][\w-]*)", rest)) <= flags(COMMANDS[name]) | {"--help"}


def test_docstring_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    results = [doctest.testmod(importlib.import_module(name)) for name in ["dcur", *MODULES]]
    assert sum(result.attempted for result in results) > 20
    assert not sum(result.failed for result in results)


def test_the_reference_has_every_released_name_and_flag():
    pages = "".join(page.read_text("utf-8") for page in PAGES)
    modules = set(site.GENERATED.findall(pages)) - {"commands"}
    entries = {line.split()[-1] for module in modules for line in site.python_names(module)}
    records = "".join(file.read_text() for file in (ROOT / "tests/released").glob("*.txt"))
    names = re.findall(r"^dcur\.(?:apps\.|datasets\.|plot\.)?\w+$", records, re.M)
    assert {"dcur.cur", "dcur.apps.CURSelector"} <= set(names) <= entries

    tables = "\n".join(site.command_line()).replace("&#8288;", "").split("## dcur ")
    tables = {table.split()[0]: table for table in tables[1:]}
    for command, flag in re.findall(r"^dcur (\w+) (-\S+)$", records, re.M):
        assert flag in tables[command]


def test_the_table_of_extras_is_that_of_the_package():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    section = (ROOT / "docs/reference/python.md").read_text("utf-8").partition("## Extras")[2]
    rows = dict(re.findall(r"^\| `(\w+)` \| (.*) \|$", section.partition("\n## ")[0], re.M))

    def included(extra):
        return set(re.findall(r"\w+", "".join(re.findall(r"dcur(\[.*?\])", str(extras[extra])))))

    assert set(rows) == set(extras) - {"bench", "docs", "lint", "test"}
    assert included("all") == set(rows) - {"all"}
    for extra in included("all"):
        assert set(re.findall(r"includes `(\w+)`", rows[extra])) == included(extra)


@pytest.mark.parametrize("name", ["README.md", "docs/index.md"])
def test_the_first_job_earns_no_note(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(examples.examples(ROOT / name)[0], names)
    assert not re.search(r"^ +note ", repr(names["fit"]), re.M)


def build_a_site(folder, line):
    """Build a manual of three pages, whose first holds ``line``, and return that page's HTML."""
    docs = folder / "docs"
    (docs / "guides").mkdir(parents=True)
    (folder / "script.py").touch()
    (docs / "index.md").write_text(f"# Start\n\n{line}\n")
    for name in "ab":
        (docs / f"guides/{name}.md").write_text(f"# Guide {name}\n\n## Part\n")
    site.build(docs, folder / "build")
    return (folder / "build/site/index.html").read_text("utf-8")


def test_a_site_opens_as_files_and_loads_nothing_from_elsewhere(tmp_path):
    page = build_a_site(tmp_path, "[First](guides/b.md#part) and [a script](../script.py)")
    assert 'href="guides/b.html#part"' in page
    assert "a script (<code>script.py</code>)" in page
    assert page.index("Guide b") < page.index("Guide a")
    loaded = re.findall(r'<(?:link|script|img)\b[^>]*\b(?:href|src)="([^"]+)"', page)
    assert any(path.endswith(".js") for path in loaded)
    for path in loaded:
        assert (tmp_path / "build/site" / path).is_file(), path


@pytest.mark.parametrize(
    "link",
    ["[a](guides/c.md)", "[a](guides/a.md#other)", "[a](#other)", "![a](a.png)", "[a](../b.py)"],
)
def test_a_broken_link_or_anchor_fails_the_build(link, tmp_path):
    with pytest.raises(SystemExit, match=r"does not exist|has faults"):
        build_a_site(tmp_path, link)


def test_a_docstring_of_a_parameter_that_does_not_exist_fails_the_build(tmp_path, capsys):
    docstring = "Do nothing.\n\nParameters\n----------\ny : int\n    A number.\n"
    (tmp_path / "sample.py").write_text(f'def f(x: int):\n    """{docstring}"""\n')
    with pytest.raises(SystemExit, match="has faults"):
        build_a_site(tmp_path, "::: sample.f")
    assert "'y' does not appear" in capsys.readouterr().err
