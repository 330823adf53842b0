"""The notebook repr, the report and the commands that write it."""

import base64
import os
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest

import dcur
from dcur.cli.outputs import check_report, write_report
from dcur.plot import report
from tests.plot import cases
from tests.support import Counted, low_rank

KINDS = {
    "cur": dcur.cur,
    "cx": dcur.cx,
    "complete": dcur.complete,
    "fstd": dcur.fstd,
    "hierarchical": dcur.hierarchical_cur,
}
WITHOUT_MATPLOTLIB = "import sys; sys.modules['matplotlib'] = None\n"


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    @property
    def pictures(self):
        return [
            base64.b64decode(link.removeprefix("data:image/png;base64,")) for link in self.links
        ]


def run(*arguments, cwd):
    return subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)


@pytest.mark.parametrize("kind", KINDS)
def test_the_repr_says_what_the_text_repr_says_and_reads_nothing(kind):
    counted = Counted(low_rank((9, 8, 7), 2), 4)
    fit = KINDS[kind](counted.lazy, 2)
    counted.corners.clear()
    page = Page(fit._repr_html_())
    assert not counted.corners
    assert "".join(page.text.split()) == "".join(repr(fit).split())[1:].replace(">", "", 1)


def test_labels_stay_text_in_the_repr():
    source = dcur.cur(cases.hostile(), 5)._repr_html_()
    page = Page(source)
    assert page.tags == {"div", "strong", "table", "tr", "th", "td", "span"}
    assert all(label in page.text for label in cases.HOSTILE)
    assert "$x$" not in source  # MathJax would set it


@pytest.mark.parametrize(
    ("kind", "with_data", "without"),
    [("cur", 7, 4), ("cx", 6, 3), ("complete", 3, 2), ("fstd", 2, 2), ("hierarchical", 2, 2)],
)
def test_every_result_has_a_page_that_stands_alone(kind, with_data, without, tmp_path):
    plt.close("all")  # tests in other folders leave their figures open
    data = cases.hostile()
    fit = KINDS[kind](data, 2)
    fit.save(tmp_path / "fit.zarr")
    pages = report.report_html(fit, data), report.report_html(dcur.load(tmp_path / "fit.zarr"))
    for page, count in zip(map(Page, pages), (with_data, without), strict=True):
        assert [picture[:4] for picture in page.pictures] == [b"\x89PNG"] * count
        assert not page.tags & {"script", "link", "iframe", "a"}
        assert cases.HOSTILE[4] + cases.HOSTILE[1] in page.text  # an attribute and its value
    assert not plt.get_fignums()


def test_a_picture_that_cannot_be_drawn_costs_only_itself():
    zeros = np.zeros((5, 4))
    page = Page(report.report_html(dcur.cur(zeros, 1), zeros))
    assert len(page.pictures) == 6
    assert "Not drawn. The data is zero throughout" in page.text


def test_large_data_is_not_read_whole_for_a_fit_that_did_not(monkeypatch):
    monkeypatch.setattr("dcur.models.cur.plots.report._QUICKLY_READ", 100)
    counted = Counted(low_rank((200, 200), 2), 10)
    fit = dcur.cur(counted.lazy, 2, method="cross")
    counted.corners.clear()
    assert "left out" in report.report_html(fit, counted.lazy)
    assert counted.passes < 0.5


def test_only_a_report_is_ever_overwritten(tmp_path):
    fit, page, other = dcur.complete(low_rank((9, 8), 1), 1), tmp_path / "a.html", tmp_path / "b"
    write_report(fit, str(page), False)
    first = page.read_bytes()
    with pytest.raises(dcur.InputError, match="--overwrite"):
        check_report(str(page), False)
    write_report(fit, str(page), True)
    assert page.read_bytes() == first
    other.write_text("<!DOCTYPE html> mine")
    (tmp_path / "empty").mkdir()
    for target in (other, tmp_path, tmp_path / "empty", "memory://page.html"):
        with pytest.raises(dcur.InputError):
            write_report(fit, str(target), True)
    assert other.read_text() == "<!DOCTYPE html> mine"


def test_fit_and_report_commands_write_pages(tmp_path):
    cases.cube().to_netcdf(tmp_path / "cube.nc")
    fit = ["fit", "cube.nc", "--rank", "3", "-o", "fit.zarr", "--report", "fit.html"]
    for command in (fit, ["report", "fit.zarr", "-o", "saved.html"]):
        done = run("-m", "dcur", *command, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    pages = [Page((tmp_path / name).read_text("utf-8")) for name in ("fit.html", "saved.html")]
    assert pages[0].pictures[:3] == pages[1].pictures[:3]


def test_without_matplotlib_the_repr_works_and_a_report_is_refused_early(tmp_path):
    script = (
        "import dcur, dcur.cli; print(dcur.cur([[1, 2], [3, 4]], 1)._repr_html_())\n"
        "sys.argv[1:] = 'fit absent.nc --rank 1 --report page.html'.split(); dcur.cli.main()"
    )
    done = run("-c", WITHOUT_MATPLOTLIB + script, cwd=tmp_path)
    assert "<table>" in done.stdout
    assert (done.returncode, "dcur[plot]" in done.stderr) == (2, True)


@pytest.mark.end_to_end
def test_the_demo_runs_twice_and_writes_its_page_beside_its_store(tmp_path):
    for _ in range(2):
        done = run("-m", "dcur", "demo", "-o", "out/pines.zarr", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        assert "  note " not in done.stdout
    assert sorted(os.listdir(tmp_path / "out")) == ["pines.html", "pines.zarr"]
    page = Page((tmp_path / "out/pines.html").read_text("utf-8"))
    assert (len(page.pictures), "Baumgardner" in page.text) == (7, True)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on the PATH")
def test_a_browser_shows_the_labels_as_text_and_refuses_nothing(tmp_path):
    write_report(dcur.cur(cases.hostile(), 5), str(tmp_path / "page.html"), False)
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    command = ["chromium", "--headless", "--no-first-run", *(f"--disable-{it}" for it in quiet)]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command += [f"--user-data-dir={tmp_path / 'profile'}", "--enable-logging=stderr", "--dump-dom"]
    done = subprocess.run(
        [*command, (tmp_path / "page.html").as_uri()], capture_output=True, text=True, timeout=120
    )
    page = Page(done.stdout)
    assert (len(page.pictures), "script" in page.tags) == (4, False)
    assert all(label in page.text for label in cases.HOSTILE)
    assert "Content Security Policy" not in done.stderr
