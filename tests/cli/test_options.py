"""Every option of every command does what the same option does in Python, on every kind of input.

A case adds one option to a command line. The result must equal that of the Python call with the
option, on data in memory, and differ from that of the call without it. So an option that is
ignored fails, and `test_every_flag_has_a_case` fails for a command or a flag that has no case.
"""

import functools
import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
import xarray as xr

import dcur
from dcur.io import describe
from tests.cli.commands import FLAGS, OUTPUTS, SIDE_FILES, flags_in, invoke
from tests.support import low_rank

pytestmark = pytest.mark.usefixtures("beside_shared_files")

# The data

RNG = np.random.default_rng(0)
TIME = pd.date_range("2001", periods=24, freq="MS", name="time")
SITE = pd.Index(list("abcdefgh"), name="site")
CUBE = xr.DataArray(
    low_rank((24, 2, 8), 3, noise=0.3, axis=0) * np.linspace(1, 4, 8) + np.arange(8) / 2,
    {"time": TIME, "depth": [0, 1], "site": SITE},
    name="heat",
)
TABLE = CUBE.isel(depth=0, drop=True)
WIND = CUBE.isel(depth=1, drop=True)
THINNED = TABLE.where(RNG.random(TABLE.shape) < 0.8, 0)
EARLIER = WIND.rename("heat").assign_coords(time=TIME - pd.DateOffset(years=2))
DATA = {
    "cube": CUBE,
    "table": TABLE,
    "sparse": THINNED.copy(data=sparse.COO(THINNED.values)),
    "variables": xr.Dataset({"heat": TABLE, "wind": WIND}),
    "unlabelled": xr.DataArray(TABLE.values),
    "large": xr.DataArray(RNG.standard_normal((1400, 1300), "f4")),  # for the randomised route
}
GAPS = xr.DataArray(RNG.random(TABLE.shape) < 0.1, TABLE.coords)
OUTLIER = xr.DataArray(np.outer(np.arange(24) == 7, np.arange(8) == 2) * 200.0, TABLE.coords)
HIGH = TABLE.values.argsort(0).argsort(0)  # the rank of each value at its site
SIDE = {
    "by_site": xr.DataArray([30, 1, 20, 1, 9, 1, 0.1, 0.1], [SITE]),
    "by_time": xr.DataArray(1.0 + np.arange(24) % 5, [TIME]),
    "few_times": xr.DataArray(np.arange(24) // 4 == 3, [TIME]).astype("i1"),
    "few_sites": xr.DataArray(np.arange(8) < 4, [SITE]).astype("i1"),
    # As a number this follows the last site, and as a class mostly the first.
    "grade": xr.DataArray(np.where(HIGH[:, -1] > 20, 1000, HIGH[:, 0] // 8), [TIME]),
}


@dataclass(frozen=True)
class Kind:
    """A kind of input: the key of its data in DATA, its file, and the flags that read it."""

    data: str
    file: str
    flags: str = ""


LABELS = "--dims time,site --labels time=../time.txt --labels site=../site.txt"
KINDS = {
    "netcdf": Kind("cube", "cube.nc"),
    "zarr": Kind("table", "table.zarr"),
    "csv": Kind("table", "table.csv", "--dims time,site"),
    "npy": Kind("table", "table.npy", LABELS),
    "sparse": Kind("sparse", "sparse.npz", LABELS),
    "variables": Kind("variables", "variables.nc", "--var heat,wind"),
    "unlabelled": Kind("unlabelled", "table.npy"),
    "large": Kind("large", "large.npy"),
}
USUAL = ("netcdf", "zarr", "csv", "npy", "sparse", "variables")
DENSE = ("netcdf", "zarr", "csv", "npy", "variables")
TABLES = ("zarr", "csv", "npy")


def with_gaps(data):
    return (data + OUTLIER).where(~GAPS)


LEAST = float(with_gaps(TABLE).min())


def write_inputs(folder, change):
    folder.mkdir()
    change(CUBE).rename("heat").to_netcdf(folder / "cube.nc")
    change(DATA["variables"]).to_netcdf(folder / "variables.nc")
    table = change(TABLE).rename("heat")
    table.to_zarr(folder / "table.zarr", consolidated=False)
    table.to_pandas().to_csv(folder / "table.csv")
    np.save(folder / "table.npy", table.values)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Write the inputs, whole and with gaps, and the files that options name."""
    folder = tmp_path_factory.mktemp("options")
    write_inputs(folder / "whole", lambda data: data)
    write_inputs(folder / "gaps", with_gaps)
    scipy.sparse.save_npz(folder / "whole/sparse.npz", scipy.sparse.csr_array(THINNED.values))
    np.save(folder / "whole/large.npy", DATA["large"].values)
    (folder / "time.txt").write_text("\n".join(TIME.strftime("%Y-%m-%d")))
    (folder / "site.txt").write_text("\n".join(SITE))
    for name, array in SIDE.items():
        array.rename(name).to_pandas().to_csv(folder / f"{name}.csv")
    for name in ("earlier", "unlabelled"):
        summary_of(name).save(folder / f"{name}.zarr")
    summary_of("table").save(folder / "summary.zarr")
    for name in {KINDS[kind].data for kind in USUAL}:
        cur_of(name).save(folder / f"cur_{name}.zarr")
        sensors_of(name).save(folder / f"sensors_{name}.zarr")
    return folder


@functools.cache
def summary_of(name):
    return dcur.summarize(EARLIER if name == "earlier" else DATA[name]).with_data(None)


@functools.cache
def cur_of(name):
    return dcur.cur(DATA[name], 3, dim="time")


@functools.cache
def sensors_of(name):
    # Sensors are not fitted to sparse data, but they may be given some later.
    return dcur.apps.Sensors(2, dim="time").fit(DATA["table" if name == "sparse" else name])


# What is compared


def numbers(data):
    """Return the values of an array, or of a Dataset's variables, as one dense vector."""
    arrays = data.data_vars.values() if isinstance(data, xr.Dataset) else [data]
    values = [array.compute().data for array in arrays]
    return np.concatenate([np.ravel(v.todense() if hasattr(v, "todense") else v) for v in values])


FIGURES = ("error", "held_out_error", "held_out_rmse", "compression")


def of_model(model):
    found = {name: getattr(model, name, None) for name in FIGURES}
    found["estimate"] = getattr(getattr(model, "error_estimate", None), "value", None)
    found["seed"] = model.provenance.get("seed")
    return found | {f"along {dim}": at for dim, at in model.indices.items()}


def of_json(printed):
    record = json.loads(printed)
    found = {name: record.get(name) for name in FIGURES}
    found["estimate"] = (record.get("error_estimate") or {}).get("value")
    found["seed"] = record["provenance"].get("seed")
    return found | {f"along {dim}": at for dim, at in record["indices"].items()}


def of_summary(summary):
    fit = dcur.cx(summary, 2)
    return {"shape": summary.shape, "max_rank": summary.max_rank, **of_model(fit)}


def of_scores(scores, count):
    return {side: -np.sort(-numbers(values))[:count] for side, values in scores.items()}


def in_file(path="out.nc"):
    return numbers(xr.load_dataset(path))


def agree(first, second):
    """Return whether two results have the same keys and, up to rounding, the same numbers."""

    def same(a, b):
        if a is None or b is None:
            return a is b
        return np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-6, 1e-9, equal_nan=True)

    return first.keys() == second.keys() and all(same(first[key], second[key]) for key in first)


# The commands, and the Python that each stands for


@dataclass(frozen=True)
class Command:
    """A command line, the Python call that it stands for, and how to read the result of each.

    ``call`` takes the key of the data and the options. ``expected`` takes what it returns, and
    ``found`` what the command prints.
    """

    line: str
    call: Callable
    expected: Callable = of_model
    found: Callable = of_json

    @property
    def name(self):
        return self.line.split()[0]


def decompose(name, rank=None, function="cur", **options):
    return getattr(dcur, function)(DATA[name], rank, **options)


def summarize(name, old=None, **options):
    if old is None:
        return dcur.summarize(DATA[name], **options)
    return summary_of(old).update(DATA[name], **options)


def from_summary(name, with_data=False):
    summary = summary_of(name)
    return dcur.cur(summary.with_data(DATA[name]) if with_data else summary, 2).C.compute()


def exporting(line, call):
    return Command(
        f"{line} --output out.nc",
        call,
        lambda data: {"values": numbers(data)},
        lambda printed: {"values": in_file()},
    )


def pick(name, side="slabs"):
    picked = cur_of(name).pick(DATA[name], side)
    is_rows = side == "fibers" and len(cur_of(name).dims) == 2
    return picked.transpose("time", "fiber") if is_rows else picked


WHOLE = "../whole/{file} {flags}"
FIT = Command(f"fit {WHOLE} --json", decompose)
FIT_SUMMARY = Command(
    "fit ../summary.zarr {flags} --rank 2 --output out.zarr",
    from_summary,
    lambda slabs: {"C": numbers(slabs)},
    lambda printed: {"C": numbers(dcur.load("out.zarr").C)},
)
SUMMARIZE = Command(
    f"summarize {WHOLE} --output out.zarr",
    summarize,
    of_summary,
    lambda printed: of_summary(dcur.load("out.zarr")),
)
SCORES = Command(
    f"scores {WHOLE} --json",
    lambda name, count=10, **given: of_scores(dcur.leverage_scores(DATA[name], **given), count),
    dict,
    lambda printed: {
        side: [r["score"] for r in rows] for side, rows in json.loads(printed).items()
    },
)
COMPLETE = Command(
    "complete ../gaps/{file} {flags} --json",
    lambda name, **options: dcur.complete(with_gaps(DATA[name]), **options),
)
SENSORS = Command(
    f"sensors {WHOLE} --json", lambda name, **options: dcur.apps.Sensors(**options).fit(DATA[name])
)
REPRESENTATIVES = Command(
    f"representatives {WHOLE} --json",
    lambda name, **options: dcur.apps.representatives(DATA[name], **options),
)
WEIGHTED = Command(
    REPRESENTATIVES.line,
    REPRESENTATIVES.call,
    lambda model: {"weights": model.weights.values},
    lambda printed: {"weights": json.loads(printed)["weights"]},
)
RECONSTRUCT = exporting("reconstruct ../cur_{data}.zarr", lambda name: cur_of(name).reconstruct())
PICK = exporting(f"pick ../cur_{{data}}.zarr {WHOLE}", pick)
PICK_READINGS = exporting(
    f"pick ../sensors_{{data}}.zarr {WHOLE}",
    lambda name: sensors_of(name).pick(DATA[name]).transpose(..., "fiber"),
)
PREDICT = exporting(
    f"predict ../sensors_{{data}}.zarr {WHOLE}", lambda name: sensors_of(name).predict(DATA[name])
)

# The options


class Setting:
    """Some flags, and the keyword arguments that mean the same in Python."""

    def __init__(self, flags="", /, **arguments):
        self.flags = flags
        self.arguments = arguments

    def __add__(self, other):
        return Setting(f"{self.flags} {other.flags}", **self.arguments | other.arguments)


def plain(name, value, keyword=None):
    """Return the setting for a flag whose text is its value in Python."""
    return Setting(f"--{name} {value}", **{keyword or name.replace("-", "_"): value})


def from_file(name, side_file):
    return Setting(f"--{name} ../{side_file}.csv", **{name.replace("-", "_"): SIDE[side_file]})


@dataclass(frozen=True, eq=False)
class Case:
    """One option, added to the settings ``base``. The first of the kinds must not be refused."""

    command: Command
    base: Setting
    option: Setting = field(default_factory=Setting)
    kinds: tuple[str, ...] = USUAL


def cases(command, base, options, kinds=USUAL):
    """Return the base on every kind, and each option on the CSV file and on half of the others.

    The halves alternate, which halves the time. The CSV file gets all, since its dates are text.
    """
    found = [Case(command, base, kinds=kinds)]
    for number, option in enumerate(options):
        others = [kind for kind in kinds if kind != "csv"]
        found.append(Case(command, base, option, ("csv", *others[number % 2 :: 2])))
    return found


ALONG_TIME = plain("dim", "time")
RANK = plain("rank", 2)
SEED = plain("seed", 5)
STANDARDIZATION = [
    plain("center", "time.month"),
    from_file("center", "by_site"),
    plain("scale", "time"),
    from_file("weights", "by_site"),
]
SLAB_RULES = [
    Setting("--keep time=2001-02-01,2001-03-01", keep={"time": ["2001-02-01", "2001-03-01"]}),
    Setting("--allow ../few_times.csv", allow=SIDE["few_times"] > 0),
    Setting("--spacing time=600D", spacing={"time": "600D"}),
    Setting("--quota time.year:2001=,0", quota={"time.year": {2001: (None, 0)}}),
]
TARGET = from_file("target", "grade")
CLASSES = Setting("--classes", target=SIDE["grade"].astype(str))
BUDGET = plain("budget", 5)


def method(name, *options, base=RANK + ALONG_TIME, kind="zarr"):
    """Return the cases of a method and of its own options, which do not depend on the input."""
    chosen = base + plain("method", name)
    found = [Case(FIT, base, plain("method", name), (kind,))]
    return found + [Case(FIT, chosen, option, (kind,)) for option in options]


TRAIN = RANK + Setting("--method tt", function="tt_cross")
CASES = [
    *cases(
        FIT,
        RANK + ALONG_TIME,
        [plain("dim", "site"), plain("rank", 3), *STANDARDIZATION, *SLAB_RULES],
    ),
    *cases(FIT, ALONG_TIME + plain("tol", 0.2), [plain("tol", 0.05)]),
    Case(FIT, RANK + ALONG_TIME, Setting("--cx", function="cx")),
    Case(FIT, RANK + ALONG_TIME + BUDGET, from_file("cost", "by_time"), ("csv", "netcdf")),
    Case(
        FIT, RANK + ALONG_TIME + from_file("cost", "by_time") + BUDGET, plain("budget", 2), TABLES
    ),
    Case(FIT, RANK, TARGET, ("csv", "zarr", "sparse")),
    Case(FIT, RANK + TARGET, CLASSES, ("csv", "zarr")),
    Case(FIT, RANK + TARGET, plain("mix", 0.99), ("csv",)),
    Case(FIT, RANK, plain("slabs", 3, "n_slabs"), ("npy",)),
    Case(FIT, RANK, plain("fibers", 3, "n_fibers"), ("npy",)),
    *method("deim", plain("core", "intersection")),
    *method("norm", SEED, from_file("fiber-weights", "by_site")),
    *method("uniform", from_file("slab-weights", "few_times"), kind="csv"),
    *method("leverage", plain("trials", 9, "n_trials"), Setting("--top", sample=False)),
    *method("greedy", plain("threshold", 20.0)),
    *[
        Case(FIT, RANK + plain("method", "linear_time") + loose, option, ("zarr",))
        for loose in [plain("epsilon", 0.9) + plain("delta", 0.9)]
        for option in (plain("epsilon", 0.8), plain("delta", 0.5))
    ],
    *[
        Case(FIT, RANK, Setting(f"--method {name}", function=function), ("netcdf",))
        for name, function in [
            ("fstd", "fstd"),
            ("curt", "curt"),
            ("hierarchical", "hierarchical_cur"),
            ("tt", "tt_cross"),
        ]
    ],
    Case(FIT, TRAIN, Setting("--rank 1,2", rank=[1, 2]), ("netcdf",)),
    Case(FIT, TRAIN, plain("probes", 20, "n_probes"), ("netcdf",)),
    Case(FIT, TRAIN + plain("probes", 20, "n_probes"), plain("max-evaluations", 90), ("netcdf",)),
    Case(FIT_SUMMARY, Setting(), Setting("--data ../whole/{file}", with_data=True), TABLES),
    *cases(
        SUMMARIZE,
        ALONG_TIME,
        [plain("dim", "site"), plain("max-rank", 3), SEED, *STANDARDIZATION],
    ),
    Case(SUMMARIZE, ALONG_TIME, SLAB_RULES[1], ("csv", "netcdf")),
    Case(SUMMARIZE, Setting(), TARGET, ("csv",)),
    Case(SUMMARIZE, TARGET, CLASSES, ("csv",)),
    Case(SUMMARIZE, Setting(), Setting("--update ../earlier.zarr", old="earlier"), TABLES),
    Case(
        SUMMARIZE,
        Setting("--update ../unlabelled.zarr", old="unlabelled"),
        plain("grows", "dim_1", "along"),
        ("unlabelled",),
    ),
    *cases(
        SCORES,
        RANK + ALONG_TIME,
        [plain("dim", "site"), plain("rank", 1), plain("count", 2), *STANDARDIZATION],
    ),
    Case(SCORES, RANK, SEED, ("large",)),
    Case(
        COMPLETE,
        plain("rank", 1) + ALONG_TIME,
        Setting(f"--bounds {LEAST},", bounds=(LEAST, None)),
        ("zarr",),
    ),
    *cases(COMPLETE, RANK + ALONG_TIME, [plain("center", "time.month")], DENSE),
    *[
        Case(COMPLETE, RANK + ALONG_TIME, option, (kind,))
        for option, kind in [
            (plain("rank", 1), "npy"),
            (plain("dim", "site"), "csv"),
            (SEED, "zarr"),
            (plain("scale", "time"), "csv"),
            (from_file("weights", "by_site"), "netcdf"),
            (Setting("--smooth time", smooth=["time"]), "zarr"),
            (Setting("--outliers", outliers=True), "npy"),
            (plain("method", "refinement"), "csv"),
        ]
    ],
    *cases(
        SENSORS,
        plain("count", 2, "n_sensors") + ALONG_TIME,
        [plain("center", "time.month"), from_file("noise", "by_site")],
    ),
    *[
        Case(SENSORS, plain("count", 2, "n_sensors") + ALONG_TIME + base, option, (kind,))
        for base, option, kind in [
            (Setting(), plain("count", 3, "n_sensors"), "zarr"),
            (Setting(), plain("dim", "site"), "npy"),
            (plain("dim", "site"), SLAB_RULES[2], "csv"),
            (plain("dim", "site"), SLAB_RULES[3], "csv"),
            (Setting(), SEED, "zarr"),
            (Setting(), plain("noise", 2.0), "zarr"),
            (Setting(), plain("scale", "time"), "variables"),
            (Setting(), from_file("weights", "by_site"), "netcdf"),
            (Setting(), Setting("--keep site=a", keep={"site": ["a"]}), "csv"),
            (Setting(), Setting("--allow ../few_sites.csv", allow=SIDE["few_sites"] > 0), "npy"),
            (BUDGET, from_file("cost", "by_site"), "csv"),
            (from_file("cost", "by_site") + BUDGET, plain("budget", 0.15), "csv"),
        ]
    ],
    *cases(
        REPRESENTATIVES,
        plain("count", 2, "n") + ALONG_TIME,
        [
            plain("count", 3, "n"),
            plain("dim", "site"),
            plain("period", 3),
            Setting("--whiten", whiten=True),
            SEED,
            plain("center", "time.month"),
            *STANDARDIZATION[2:],
            *SLAB_RULES,
        ],
    ),
    Case(
        WEIGHTED,
        plain("count", 12, "n") + ALONG_TIME,
        Setting("--totals", totals=True),
        ("csv", "sparse"),
    ),
    Case(
        REPRESENTATIVES,
        plain("count", 2, "n") + ALONG_TIME,
        Setting("--extremes heat=max", extremes={"heat": "max"}),
        ("netcdf", "variables"),
    ),
    Case(RECONSTRUCT, Setting(), kinds=("netcdf", "zarr", "sparse", "variables")),
    *cases(PICK, Setting(), [Setting("--fibers", side="fibers")]),
    Case(PICK_READINGS, Setting()),
    Case(PREDICT, Setting()),
]

RESULTS = {}


def in_python(command, data, setting):
    """Return what the Python call returns, or the InputError that it raises."""
    key = (command, data, tuple(setting.flags.split()))
    if key not in RESULTS:
        try:
            RESULTS[key] = command.call(data, **setting.arguments)
        except dcur.InputError as refusal:
            RESULTS[key] = refusal
    return RESULTS[key]


@functools.cache
def figures_without_the_option(command, data, base):
    """Return the figures of the Python call that many cases share, or None if it is refused."""
    result = in_python(command, data, base)
    return None if isinstance(result, dcur.InputError) else command.expected(result)


def line_of(command, kind, setting):
    return f"{command.line} {setting.flags}".format(**vars(KINDS[kind]))


@pytest.mark.parametrize(
    ("case", "kind"),
    [
        pytest.param(case, kind, id=f"{case.command.name} {case.option.flags} on {kind}")
        for case in CASES
        for kind in case.kinds
    ],
)
def test_an_option_changes_the_result_as_in_python(case, kind):
    command = case.command
    line = line_of(command, kind, case.base + case.option)
    with_it = in_python(command, KINDS[kind].data, case.base + case.option)
    if isinstance(with_it, dcur.InputError):
        assert kind != case.kinds[0], with_it
        with pytest.raises(dcur.InputError) as refusal:
            invoke(line)
        assert str(refusal.value) == str(with_it)
        return
    found = command.found(invoke(line))
    assert agree(found, command.expected(with_it)), (found, command.expected(with_it))
    if case.option.flags:
        without = figures_without_the_option(command, KINDS[kind].data, case.base)
        assert without is None or not agree(found, without)


# The options that name an output


def saved(path):
    return dcur.load(path).indices["site"]


def errors_in(path):
    return pd.read_csv(path)["error"]


def both_alternatives(model, data):
    return pd.concat([model.alternatives(side) for side in ("slabs", "fibers")])["error"]


def both_tables(fit, data):
    return pd.concat([fit.table("slabs"), fit.table("fibers")])["error"]


def states_error(path):
    return f"{cur_of('table').error:.4g}" in Path(path).read_text("utf-8")


def site_indices(model, data):
    return model.indices["site"]


BASES = {
    FIT: plain("rank", 3) + ALONG_TIME,
    COMPLETE: RANK + ALONG_TIME,
    SENSORS: plain("count", 2, "n_sensors") + ALONG_TIME,
    REPRESENTATIVES: plain("count", 2, "n") + ALONG_TIME,
    SCORES: RANK,
    SUMMARIZE: Setting(),
    RECONSTRUCT: Setting(),
    PICK: Setting(),
    PREDICT: Setting(),
}
# The flag, how to read what it writes, and the same from the model and the data in Python.
WRITTEN = [
    (FIT, "--output", saved, site_indices),
    (FIT, "--table", errors_in, both_tables),
    (FIT, "--alternatives", errors_in, both_alternatives),
    (COMPLETE, "--save", lambda path: dcur.load(path).error, lambda model, data: model.error),
    (COMPLETE, "--output", in_file, lambda model, data: numbers(model.fill(with_gaps(data)))),
    (
        COMPLETE,
        "--uncertainty",
        in_file,
        lambda model, data: numbers(model.uncertainty(with_gaps(data))),
    ),
    (SENSORS, "--output", saved, site_indices),
    (SENSORS, "--table", errors_in, lambda model, data: model.table()["error"]),
    (SENSORS, "--alternatives", errors_in, lambda model, data: model.alternatives()["error"]),
    (SENSORS, "--uncertainty", in_file, lambda model, data: numbers(model.uncertainty)),
    (REPRESENTATIVES, "--output", in_file, lambda model, data: numbers(model.slabs)),
    (
        REPRESENTATIVES,
        "--output-weights",
        lambda path: pd.read_csv(path)["weight"],
        lambda model, data: model.weights,
    ),
    (
        REPRESENTATIVES,
        "--quality",
        lambda path: pd.read_csv(path)["rmse"],
        lambda model, data: model.quality()["rmse"],
    ),
    (REPRESENTATIVES, "--save", lambda path: dcur.load(path).counts, lambda model, _: model.counts),
    (
        REPRESENTATIVES,
        "--table",
        lambda path: pd.read_csv(path)["count"],
        lambda model, data: model.table()["count"],
    ),
    (
        REPRESENTATIVES,
        "--assignment",
        lambda path: TIME.get_indexer(pd.to_datetime(pd.read_csv(path)["representative"])),
        lambda model, data: TIME.get_indexer(model.assignment.values),
    ),
]


@pytest.mark.parametrize("kind", ["netcdf", "csv", "variables"])
@pytest.mark.parametrize("command", dict.fromkeys(row[0] for row in WRITTEN), ids=lambda c: c.name)
def test_each_output_holds_what_python_gives(command, kind):
    names = OUTPUTS[command.name]
    rows = [row[1:] for row in WRITTEN if row[0] is command]
    flags = " ".join(f"{flag} new/{names[flag]}" for flag, _, _ in rows)
    line = f"{line_of(command, kind, BASES[command])} {flags}"
    model = in_python(command, KINDS[kind].data, BASES[command])
    if isinstance(model, dcur.InputError):
        assert kind == "variables"
        with pytest.raises(dcur.InputError):
            invoke(line)
        assert not os.listdir()
        return
    invoke(line)
    assert sorted(os.listdir("new")) == sorted(names[flag] for flag, _, _ in rows)
    for flag, read, expected in rows:
        found = {flag: read(f"new/{names[flag]}")}
        assert agree(found, {flag: expected(model, DATA[KINDS[kind].data])})


def test_the_reports_are_of_the_model(monkeypatch):
    # The tests of reports draw real pages, which is slow.
    monkeypatch.setattr("dcur.plot.report.report_html", lambda model, data: f"{model}\n{data}")
    invoke(f"{line_of(FIT, 'csv', BASES[FIT])} --report fit.html")
    invoke("report ../cur_table.zarr --output saved.html")
    assert states_error("fit.html")
    assert "<xarray.DataArray" in Path("fit.html").read_text("utf-8")
    assert states_error("saved.html")


REPORTING = [FIT, SUMMARIZE, COMPLETE, SENSORS, REPRESENTATIVES]


@pytest.mark.parametrize("command", REPORTING, ids=lambda command: command.name)
def test_every_command_that_fits_can_report(command, monkeypatch):
    shown = []

    def page(model, data):
        shown.append(model)
        return repr(model)

    monkeypatch.setattr("dcur.plot.report.report_html", page)
    invoke(f"{line_of(command, 'zarr', BASES[command])} --report new.html")
    (model,) = shown
    expected = in_python(command, "table", BASES[command])
    assert agree(command.expected(model), command.expected(expected))
    assert Path("new.html").read_text("utf-8") == repr(model)


@pytest.mark.parametrize("command", [FIT, SUMMARIZE], ids=lambda command: command.name)
def test_a_checkpoint_is_kept(command):
    invoke(f"{line_of(command, 'zarr', BASES[command])} --checkpoint parts")
    assert list(Path("parts").glob("*.part"))


def test_grows_sets_the_dimension_of_later_updates():
    more = DATA["unlabelled"]
    invoke("summarize ../whole/table.npy --grows dim_1 --output out.zarr")
    expected = dcur.summarize(more, grows="dim_1").update(more).shape
    assert dcur.load("out.zarr").update(more).shape == expected
    assert expected != summary_of("unlabelled").update(more).shape


def test_new_slabs_overrules_the_labels():
    model = dcur.complete(with_gaps(TABLE), 2, dim="time")
    model.save("model.zarr")
    invoke("predict model.zarr ../gaps/table.zarr --new-slabs --output out.nc")
    found = {"filled": in_file()}
    assert agree(found, {"filled": numbers(model.fill(with_gaps(TABLE), new_slabs=True))})
    assert not agree(found, {"filled": numbers(model.fill(with_gaps(TABLE)))})
    with pytest.raises(dcur.InputError, match="does not apply"):
        invoke("predict ../cur_table.zarr ../whole/table.zarr --new-slabs --output other.nc")


def test_like_copies_embeddings():
    anndata = pytest.importorskip("anndata")
    embedding = RNG.random((24, 2))
    with anndata.settings.override(allow_write_nullable_strings=True):
        anndata.AnnData(TABLE.values, obsm={"X_umap": embedding}).write_h5ad("in.h5ad")
    invoke("fit in.h5ad --rank 2 --output fit.zarr")
    invoke("reconstruct fit.zarr --output with.h5ad --like in.h5ad")
    invoke("reconstruct fit.zarr --output without.h5ad")
    np.testing.assert_array_equal(anndata.read_h5ad("with.h5ad").obsm["X_umap"], embedding)
    assert not anndata.read_h5ad("without.h5ad").obsm


# The options that commands share


def having(flag):
    return [name for name, flags in FLAGS.items() if flag in flags]


def shortest_line(name):
    """Return a line that works, with the table in Zarr as the input."""
    others = {
        "info": "info ../whole/table.zarr",
        "report": "report ../cur_table.zarr --output out.html",
        "demo": "demo",
    }
    lines = {command.name: line_of(command, "zarr", base) for command, base in BASES.items()}
    return (lines | others)[name].replace(" --json", "")


@pytest.mark.parametrize("name", [name for name in having("--json") if name != "demo"])
def test_json_replaces_the_text(name):
    assert isinstance(json.loads(invoke(f"{shortest_line(name)} --json")), dict)
    again = " --overwrite" if name == "summarize" else ""
    with pytest.raises(json.JSONDecodeError):
        json.loads(invoke(shortest_line(name) + again))


def test_the_demo_prints_json_and_replaces_another_result_only_if_asked(monkeypatch):
    cube = xr.DataArray(RNG.integers(0, 99, (5, 4, 9)), dims=("y", "x", "band"))
    monkeypatch.setattr(dcur.datasets, "indian_pines", lambda: cube.assign_attrs(source="a test"))
    monkeypatch.setattr("dcur.cli.outputs.write_report", lambda *arguments: None)
    cur_of("table").save("mine.zarr")
    with pytest.raises(dcur.InputError, match="--overwrite"):
        invoke("demo --output mine.zarr")
    printed = invoke("demo --output mine.zarr --overwrite --json")
    assert agree(of_json(printed), of_model(dcur.cur(cube, 8, center=("y", "x"))))
    assert dcur.load("mine.zarr").shape == cube.shape


@pytest.mark.parametrize(
    ("flags", "message"), [("--workers 0", "1 or more"), ("--scheduler=", "takes an address")]
)
@pytest.mark.parametrize("name", having("--workers"))
def test_the_cluster_is_set_up_from_its_flags(name, flags, message):
    """The tests of clusters run commands on real ones."""
    with pytest.raises(dcur.InputError, match=message):
        invoke(f"{shortest_line(name)} {flags}")


ROWS = "1,2,3\n4,5,6\n7,8,10\n"
LONG = "u,i,r\nx,p,1\ny,q,2\nx,q,3\n"
IN_FOLDER = {"path": "../whole", "target_protocol": "file"}
# The input, the contents to write there if any, the flags that it always needs, and the option.
READING = [
    ("../whole/variables.nc", None, Setting(), plain("var", "wind")),
    ("../whole/table.npy", None, Setting(), Setting("--chunks 5,-1", chunks=(5, -1))),
    ("../whole/table.npy", None, Setting(), Setting("--dims a,b", dims=["a", "b"])),
    (
        "../whole/table.npy",
        None,
        Setting(),
        Setting("--labels site=../site.txt", labels={"site": "../site.txt"}),
    ),
    ("../whole/table.npy", None, Setting(), plain("concat", "run")),
    ("t.csv", "a,b\n1,2\n3,gone\n4,5\n", Setting(), Setting("--missing gone", missing=["gone"])),
    ("t.svm", ROWS, Setting(), plain("format", "csv")),
    ("t.svm", "1 1:2 2:3\n0 2:1\n", Setting(), Setting("--zero-based", zero_based=True)),
    ("t.csv", "é,b,c\nx,1,2\ny,3,4\n", Setting(), plain("encoding", "cp1252")),
    ("t.csv", ROWS, Setting("--no-header", header=False), Setting("--header", header=True)),
    ("t.csv", f"a,b,c\n{ROWS}", Setting(), Setting("--index b", index=["b"])),
    ("t.csv", f",b,c\n{ROWS}", Setting(), Setting("--no-index", index=False)),
    ("t.csv", f"0,0,0\n{ROWS}", Setting(), plain("skip-rows", 1)),
    ("t.csv", "1@2\n3@5\n", Setting(), plain("delimiter", "@")),
    ("t.csv", "a;b\n1,5;2\n3,5;4\n", plain("decimal", "."), plain("decimal", ",")),
    ("t.csv", LONG, Setting(), Setting("--long i,u,r", long=["i", "u", "r"])),
    ("t.csv", LONG, Setting("--long i,u,r", long=["i", "u", "r"]), plain("absent", "zero")),
    (
        "dir://table.npy",
        None,
        Setting(),
        Setting(
            " ".join(f"--storage-option {key}={value}" for key, value in IN_FOLDER.items()),
            storage_options=IN_FOLDER,
        ),
    ),
]


class Opened(Exception):
    """This stops a command as soon as it has opened its input, which is the argument."""


def contents(function, source, **arguments):
    """Return what `dcur.open` or `describe` finds, in comparable form, or None if it refuses."""
    try:
        found = function(source, **arguments)
    except dcur.InputError:
        return None
    return (
        found
        if function is describe
        else (repr(found.coords), found.chunksizes, str(numbers(found)))
    )


@pytest.mark.parametrize(
    ("source", "text", "base", "option"), READING, ids=[row[-1].flags for row in READING]
)
def test_every_command_reads_its_input_as_python_does(source, text, base, option, monkeypatch):
    if text:
        Path(source).write_text(text, "utf-8")
    setting = base + option
    open_file = dcur.open
    expected = {}
    for function in (open_file, describe):
        expected[function] = contents(function, source, **setting.arguments)
        assert expected[function] not in (None, contents(function, source, **base.arguments))

    def open_and_stop(source, **arguments):
        # Commands differ in the dimension for which they ask for chunks.
        raise Opened(contents(open_file, source, **arguments | {"dim": None}))

    monkeypatch.setattr(dcur, "open", open_and_stop)
    for name in having("--var"):
        line = f"{shortest_line(name).replace('/gaps/', '/whole/')} {setting.flags}"
        line = line.replace("../whole/table.zarr", source)
        if name == "info":
            function = describe
            found = json.loads(invoke(f"{line} --json"))
        else:
            function = open_file
            with pytest.raises(Opened) as stop:
                invoke(line)
            (found,) = stop.value.args
        assert found == expected[function], name


def test_info_gives_the_chunks_for_a_dimension():
    np.lib.format.open_memmap("big.npy", "w+", "f8", (4000, 4000))  # It is never read.
    found = json.loads(invoke("info big.npy --dim 0 --json"))
    assert found == describe("big.npy", dim=0) != describe("big.npy")


@pytest.mark.parametrize("name", sorted(set(having("--storage-option")) - set(having("--var"))))
def test_a_store_is_loaded_with_its_storage_options(name, monkeypatch):
    def load_and_stop(path, storage_options):
        raise Opened(storage_options)

    monkeypatch.setattr(dcur, "load", load_and_stop)
    for flags, expected in [("", None), ("--storage-option anon=true", {"anon": True})]:
        with pytest.raises(Opened) as stop:
            invoke(f"{shortest_line(name)} {flags}")
        assert stop.value.args == (expected,)


def test_every_flag_has_a_case():
    # The tests of these flags run over every command that has them; --overwrite in test_outputs.py.
    shared = {"--json", "--overwrite", "--scheduler", "--workers"}
    shared |= {flag for *_, option in READING for flag in flags_in(option.flags)}
    tried = {
        "fit": {"--checkpoint"},
        "summarize": {"--checkpoint"},
        "reconstruct": {"--like", "--flat"},  # the latter in test_sensors_and_representatives.py
        "predict": {"--new-slabs", "--uncertainty", "--predict-target"},  # see test_saved_models.py
        "info": {"--dim"},
        "report": {"--output"},
        "demo": {"--output"},
    }
    for name in ("fit", "summarize", "scores", "pick", "predict"):
        tried.setdefault(name, set()).add("--log-normalize")  # in test_counts.py
    for case in CASES:
        flags = tried.setdefault(case.command.name, set())
        flags.update(flags_in(case.option.flags))
        flags.update(set(flags_in(case.command.line)) & {"--output"})
        if "../" in case.option.flags:
            assert flags_in(case.option.flags)[0] in SIDE_FILES
    for command, flag, _, _ in WRITTEN:
        tried[command.name].add(flag)
    for command in REPORTING:
        tried[command.name].add("--report")
    assert tried == {name: flags - shared for name, flags in FLAGS.items()}
