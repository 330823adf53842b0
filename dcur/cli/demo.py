"""``dcur demo``: a first result from data that an extra installs."""

import sys
from dataclasses import replace
from pathlib import Path

import dcur
from dcur.cli import kinds, options, outputs
from dcur.cli.options import Option
from dcur.cli.outputs import Outcome, Output
from dcur.cli.pipeline import Job, command
from dcur.cli.printing import print_model

_DEFAULT_STORE = "dcur-demo.zarr"
_BANDS = 8
_ROWS_PER_CHUNK = 37  # The scene's 145 rows then make four chunks, for workers to share.


def _store_and_report(job: Job) -> list[Output]:
    """Return the demo's two outputs. Those of an earlier demo are replaced without asking."""
    # The extra that brings the data also covers the report, so it is the one to name if missing.
    dcur.datasets.indian_pines()
    store = job["output"]
    earlier = kinds.model_at(store, None)
    is_demo = earlier is not None and "demo" in earlier.provenance
    overwrite = bool(job["overwrite"]) or is_demo
    return [
        Output(outputs.MODEL, store, overwrite),
        # The default page is the demo's own, even if its store has been removed since.
        Output(outputs.REPORT, _page_beside(store), overwrite or store == _DEFAULT_STORE),
    ]


def _page_beside(store: str) -> str:
    """Return ``fit.html`` for ``fit.zarr``, in the working folder if the store is at a URL."""
    path = Path(store.partition("?")[0] if "://" in store else store)
    name = f"{path.name.removesuffix('.zarr')}.html"
    return name if "://" in store else str(path.parent / name)


@command(
    Option("-o --output", "Where to save the result.", metavar="FIT.zarr", default=_DEFAULT_STORE),
    replace(options.OVERWRITE, help="Replace a saved result, not just an earlier demo."),
    options.JSON,
    *options.CLUSTER,
    outputs=_store_and_report,
)
def demo(job: Job) -> Outcome:
    """Choose 8 of the 200 bands of the Indian Pines scene; save the result and a report."""
    from dcur.store.site import Site

    # The values are whole numbers. As such they are few enough bytes to travel in a task graph.
    cube = dcur.datasets.indian_pines().compute().astype("uint16")
    cube = cube.copy(data=cube.variable.chunk({"y": _ROWS_PER_CHUNK}).data)
    # The mean spectrum holds nearly all of the norm, and would make any error look small.
    model = dcur.cur(cube, rank=_BANDS, dim="band", center=("y", "x"))
    model.provenance["demo"] = True

    def show(as_json: bool) -> None:
        print_model(model, as_json)
        print(f"Data: {cube.attrs['source']}.", file=sys.stderr)
        print(f"Saved to {Site.of(job['output'], None)}", file=sys.stderr)

    return Outcome(model, cube, show=show)
