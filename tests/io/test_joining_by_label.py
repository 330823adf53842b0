"""Files are aligned by their labels, or refused."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dcur

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

GRID = {"time": np.arange(6), "lat": 40.1 + np.arange(4) / 12, "lon": [0.1, 5.1, 10.1]}
FIELD = xr.DataArray(np.random.default_rng(0).random((6, 4, 3)), GRID, name="heat")
CURVED = FIELD.drop_vars(["lat", "lon"]).assign_coords(
    north=(("lat", "lon"), (FIELD.lat + FIELD.lon / 7).values)
)


@pytest.fixture
def saved(tmp_path):
    def saved(*arrays):
        for number, array in enumerate(arrays):
            array.to_netcdf(tmp_path / f"{number}.nc")
        return tmp_path / "*.nc"

    return saved


@pytest.mark.parametrize("seed", range(8))
def test_flipped_shuffled_and_rounded_grids_are_one_grid(saved, seed):
    rng = np.random.default_rng(seed)
    later = FIELD[3:, :: rng.choice([1, -1]), rng.permutation(3)]
    rounded = [later.lat.values, later.lat.values.astype("f4"), later.lat.values.round(4)]
    later = later.assign_coords(lat=rounded[seed % 3])
    opened = dcur.open(saved(FIELD[:3], later), chunks=2, concat="time" if seed % 2 else None)
    xr.testing.assert_identical(opened.compute(), FIELD)


def test_runs_on_a_flipped_grid_are_stacked(saved):
    opened = dcur.open(saved(FIELD, FIELD[:, ::-1] + 1))
    assert_array_equal(opened, [FIELD, FIELD + 1])


@pytest.mark.parametrize("shift", [1 / 24, 0.002])
def test_a_shifted_grid_is_another_grid(saved, refusal, shift):
    files = saved(FIELD[:3], FIELD[3:].assign_coords(lat=FIELD.lat + shift))
    assert "'lat' differs" in refusal(files, concat="time")


@pytest.mark.parametrize("count", [1, 3])
def test_large_times_that_are_close_are_not_rounding(saved, count):
    field = FIELD[: 2 * count].assign_coords(time=1.6e9 + np.arange(2.0 * count))
    xr.testing.assert_identical(dcur.open(saved(field[:count], field[count:])).compute(), field)


def test_two_dimensional_coordinates(saved, refusal):
    later = CURVED[3:].assign_coords(north=CURVED.north.astype("f4"))
    assert_array_equal(dcur.open(saved(CURVED[:3], later)), FIELD)
    assert "'north' differs" in refusal(saved(CURVED[:3], later[:, ::-1]))
    assert "'north' differs" in refusal(saved(CURVED, CURVED[:, ::-1]))


def test_stations_named_beside_the_axis(saved, refusal):
    stations = FIELD.drop_vars("lon").assign_coords(name=("lon", ["a", "b", "c"]))
    assert_array_equal(dcur.open(saved(stations[:3], stations[3:, :, [2, 0, 1]])), FIELD)
    assert "both have b" in refusal(saved(stations[..., :2], stations[..., 1:]))


def test_each_file_is_unpacked_and_masked_by_itself(saved):
    halves = FIELD[:3], FIELD[3:]
    for half, scale in zip(halves, (0.001, 0.0001), strict=True):
        half.encoding = {"dtype": "i2", "scale_factor": scale, "_FillValue": -1}
    assert_allclose(dcur.open(saved(*halves)), FIELD, atol=0.001)
    marked = FIELD.where(FIELD < 0.5, -99.9)
    opened = dcur.open(saved(marked[:3], marked[3:].astype("f4")), missing=-99.9)
    assert_array_equal(opened.isnull(), FIELD >= 0.5)


def test_other_scales_and_projections_are_refused(saved, refusal):
    scaled = FIELD[:3].assign_attrs(Slope=0.1), FIELD[3:].assign_attrs(Slope=0.2)
    assert "scale factors" in refusal(saved(*scaled))
    zones = [
        half.assign_coords(crs=((), 0, {"grid_mapping_name": "transverse_mercator", "east": east}))
        for half, east in [(FIELD[:3], 9.0), (FIELD[3:], 15.0)]
    ]
    assert "projection" in refusal(saved(*zones))


@pytest.mark.parametrize("layout", [np.array, sp.csr_matrix, sp.csc_matrix])
def test_genes_in_another_order(tmp_path, dense, refusal, layout):
    values = np.arange(24.0).reshape(6, 4) % 5
    obs = pd.DataFrame({"kind": list("TTBNNB")}, list("uvwxyz"))
    var = pd.DataFrame({"symbol": list("ABCD"), "seen": 1}, list("abcd"))
    whole = anndata.AnnData(layout(values), obs, var)
    later = whole[3:, [2, 0, 3, 1]].copy()
    later.var["seen"], later.obs["only_here"] = 2, 1
    paths = [tmp_path / f"{name}.h5ad" for name in "abc"]
    for path, part in zip(paths, [whole[:3].copy(), later, later[:, 1:].copy()], strict=True):
        part.write_h5ad(path)
    opened = dcur.open(paths[:2], chunks=(4, 3), labels={"gene": "symbol"})
    assert_array_equal(dense(opened), values)
    assert set(opened.coords) == {"cell", "gene", "kind", "symbol"}
    assert ["".join(opened[name].values) for name in ("gene", "kind")] == ["ABCD", "TTBNNB"]
    assert opened.kind.categories == ["B", "T", "N"]
    assert "'gene' has length 3" in refusal(paths[::2])


def test_columns_that_partly_repeat_are_refused(write, refusal):
    assert "both have q" in refusal(
        [write("a.csv", "k,p,q\nx,1,2"), write("b.csv", "k,q,r\nx,3,4")]
    )


def test_svmlight_files_count_their_features_alike(write, dense, refusal):
    files = [write("a.svm", "1 0:5 1:6\n"), write("b.svm", "2 2:7\n")]
    assert "--zero-based" in refusal(files)


def test_a_file_with_its_dimensions_in_another_order(tmp_path):
    whole = xr.DataArray(np.arange(36.0).reshape(4, 3, 3), dims=("time", "y", "x"), name="v")
    whole = whole.assign_coords(time=[0, 1, 2, 3], lat=(("y", "x"), np.arange(9.0).reshape(3, 3)))
    whole[:2].to_netcdf(tmp_path / "a.nc")
    whole[2:].transpose("x", "time", "y").to_netcdf(tmp_path / "b.nc")
    xr.testing.assert_equal(dcur.open(tmp_path / "*.nc"), whole)


def test_a_scalar_that_changes_labels_each_position_of_its_file(tmp_path):
    for start, steps in [(0, [0, 1]), (2, [2, 3, 4])]:
        run = xr.DataArray(np.ones((len(steps), 2)), {"time": steps, "x": [5, 6]}, name="v")
        run.assign_coords(start=start).to_netcdf(tmp_path / f"{start}.nc")
    assert dcur.open(tmp_path / "*.nc").start.values.tolist() == [0, 0, 2, 2, 2]
