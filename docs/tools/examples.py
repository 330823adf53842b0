"""Run the code in the manual's pages, and redraw their pictures from it.

python -m docs.tools.examples [PAGE.md ...]
"""

import contextlib
import os
import re
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
_EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.S | re.M)


class MissingData(Exception):
    """A page needs a public file that cannot be shipped."""


def pictures(page: Path) -> list[Path]:
    """The pictures that a page shows and its own code saves."""
    text = page.read_text("utf-8")
    shown = [page.parent / target for target in re.findall(r"!\[[^\]]*\]\(([^)]+)\)", text)]
    return [path for path in shown if any(f'"{path.name}"' in code for code in examples(page))]


def examples(page: Path) -> list[str]:
    """Each Python block, padded so that a traceback gives the line in the page."""
    text = page.read_text("utf-8")
    return [
        "\n" * text.count("\n", 0, found.start(1)) + found[1] for found in _EXAMPLE.finditer(text)
    ]


def run(page: Path, folder: Path) -> None:
    """Run a page's blocks in order, in ``folder``, beside the files that the page says it needs."""
    import matplotlib.pyplot as plt

    for name in re.findall(r"<!-- needs: (\S+) -->", page.read_text("utf-8")):
        source = Path(os.environ.get("DCUR_DATA", ""), name).resolve()
        if not source.exists():
            raise MissingData(f"{page.name} needs {name} in the folder that DCUR_DATA names")
        (folder / source.name).symlink_to(source)
    plt.switch_backend("agg")
    names = {"__name__": "example"}
    with contextlib.chdir(folder), plt.rc_context({"savefig.dpi": 90}):
        try:
            for code in examples(page):
                exec(compile(code, page, "exec"), names)
        finally:
            plt.close("all")


def redraw(page: Path) -> None:
    from PIL import Image

    with tempfile.TemporaryDirectory() as folder:
        run(page, Path(folder))
        for picture in pictures(page):
            with Image.open(Path(folder, picture.name)) as drawn:
                drawn.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(
                    picture, optimize=True
                )
            print(f"{os.path.relpath(picture)}: {picture.stat().st_size // 1000} kB")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or filter(pictures, PAGES):
        try:
            redraw(page)
        except MissingData as missing:
            print(f"Not redrawn: {missing}.", file=sys.stderr)
