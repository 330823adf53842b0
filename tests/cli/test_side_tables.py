"""The tables that options name, as people and spreadsheets save them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import dcur
from dcur.cli.inputs import Input
from tests.cli.commands import invoke

TABLE = "id,a,b,c\n7,1.5,2,3\n12,4,5.5,1\n30,2,9,8.5\n41,0,1.5,7\n"


@pytest.fixture
def opened(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data.csv").write_text(TABLE)
    return Input.open("data.csv", {}, None)


def saved(text, encoding="utf-8"):
    Path("side.csv").write_bytes(text.encode(encoding))
    return "side.csv"


@pytest.mark.parametrize("flag", ["--cost", "--weights", "--target"])
@pytest.mark.parametrize(
    "text",
    [
        "id,y\n7,1.5\n12,2\n30,3\n41,4\n",
        "\ufeffplot;y\r\n41;4\r\n7;1,5\r\n30;3\r\n12;2\r\n",
        "Prices\n\nid\ty\n99\t8\n12\t2\n7\t1.5\n41\t4\n30\t3\n",
        "y,id\n4,41\n1.5,7\n3,30\n2,12\n",
        "41,4\n7,1.5\n30,3\n12,2\n",
        '"y"\n"41",4\n"7",1.5\n"30",3\n"12",2\n',
        "41,7,30,12\n4,1.5,3,2\n",
        "y\n1.5\n2\n3\n4\n",
        "0\n1.5\n2\n3\n4\n",
        "y\n1,5\n2\n3\n4\n",
        "1.5\n2\n3\n4\n",
        "1.5,2,3,4\n",
    ],
)
def test_values_come_in_the_order_of_the_data(opened, flag, text):
    array = opened.file(saved(text), flag)
    assert (array.dims, array.values.tolist()) == (("id",), [1.5, 2, 3, 4])


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_classes_come_from_any_format_of_table(opened, suffix):
    kinds = pd.DataFrame({"kind": ["up", None, "down", "up"]}, pd.Index([41, 30, 12, 7], name="id"))
    (kinds.to_excel if suffix == "xlsx" else kinds.to_parquet)(f"kinds.{suffix}")
    target = opened.with_target(f"kinds.{suffix}", False).target
    assert target.to_pandas().fillna("").tolist() == ["up", "down", "", "up"]


@pytest.mark.parametrize(
    "text",
    ["assay;ok\nc;TRUE\nb;FALSE\na;TRUE\n", "ok\nTrue\nFalse\nTrue\n", "1\n0\n1\n", "c\na\n"],
)
def test_a_mask_is_flags_or_a_list_of_labels(opened, text):
    mask = opened.file(saved(text), "--allow")
    assert (mask.dims, mask.values.tolist()) == (("dim_1",), [1, 0, 1])


def test_a_matrix_is_aligned_along_both_axes(opened):
    table = pd.read_csv("data.csv", index_col=0)
    table.iloc[::-1, [1, 2, 0]].to_csv("side.csv")
    assert_array_equal(opened.weights("side.csv"), table)


@pytest.mark.parametrize("shape", [(5, 2), (2, 5)])
def test_a_narrow_matrix_is_no_list(opened, shape):
    weights = np.random.default_rng(0).random(shape).round(3)
    pd.DataFrame(weights).to_csv("side.csv", header=False, index=False)
    assert_array_equal(Input(xr.DataArray(weights), "", {}).weights("side.csv"), weights)


def test_a_table_has_a_column_for_each_dimension(opened):
    coords = {"lat": np.float32([0.1, 0.2]), "lon": [5, 6, 7]}
    cost = xr.DataArray(np.arange(6.0).reshape(2, 3), coords, name="cost")
    cost.to_series()[::-1].to_csv("side.csv")
    assert_array_equal(Input(cost.expand_dims(time=4), "", {}).file("side.csv", "--cost"), cost)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,y\n7,1\n12,2\n30,3\n", "no row for id=41"),
        ("id,y\n7,1\n12,2\n30,3\n41,4\n7,5\n", "line 6 repeats '7'"),
        ("id,y\nw,1\nx,2\ny,3\nz,4\n", "none of its labels"),
        ("y\n1\n2\n3\n4\n5\n", "5 values"),
        ("id,y\n7,1%\n12,2%\n30,3%\n41,4%\n", "not a number"),
    ],
)
def test_a_table_that_does_not_match_is_refused(opened, text, cause):
    with pytest.raises(dcur.InputError, match=cause):
        opened.file(saved(text), "--target")


def test_a_stray_word_makes_no_classes_and_both_remedies_work(opened):
    saved("id,y\n7,1.5\n12,n.d.\n30,3\n41,1.5\n")
    with pytest.raises(dcur.InputError, match=r"line 3 has 'n\.d\.'.*--missing.*--classes"):
        invoke("fit data.csv --cx --rank 1 --target side.csv")
    for flags in ("--missing n.d.", "--classes"):
        assert "selected" in invoke(f"fit data.csv --cx --rank 1 --target side.csv {flags} --json")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("side;rank;id;dim_1;error\r\nslabs;1;;b;0,5\r\nfibers;1;41;;0,5\r\n", "utf-8-sig"),
        ("side\trank\tid\tdim_1\terror\nslabs\t1\t\tb\t\nfibers\t1\t41\t\t\n", "utf-16"),
        ("id,dim_1\n41,b\n", "utf-8"),
    ],
)
def test_picks_are_kept_from_a_table_saved_again(opened, text, encoding):
    record = json.loads(invoke(f"fit data.csv --rank 1 --keep {saved(text, encoding)} --json"))
    assert record["selected"] == {"dim_1": ["b"], "id": ["41"]}


def test_picks_are_kept_from_a_plain_list(opened):
    assert opened.forced_picks([saved("30\n7\n")]) == {"id": ["30", "7"]}
    with pytest.raises(dcur.InputError, match="line 2 has '8'"):
        opened.forced_picks([saved("30\n8\n")])


@pytest.mark.parametrize("method", ["fstd", "tt"])
def test_the_table_of_a_tensor_model_is_refused_by_name(opened, method):
    np.save("cube.npy", np.random.default_rng(0).random((4, 5, 6)))
    invoke(f"fit cube.npy --method {method} --rank 2 --table picks.csv")
    with pytest.raises(dcur.InputError, match="along every dimension"):
        invoke("fit cube.npy --rank 2 --keep picks.csv")


def test_readings_of_other_places_are_refused(opened):
    table = pd.DataFrame(np.random.default_rng(0).random((30, 6)), columns=[11, 12, 13, 14, 15, 16])
    table = table.rename_axis(index="run", columns="gauge")
    sensors = dcur.apps.Sensors(2, dim="run").fit(table)
    sensors.save("s.zarr")
    dcur.export(table.drop(columns=sensors.selected["gauge"]).iloc[:, :2], "others.csv")
    with pytest.raises(dcur.InputError, match="named for places"):
        invoke("predict s.zarr others.csv -o out.csv")
    dcur.export(table[sensors.selected["gauge"][::-1]], "own.csv")
    invoke("predict s.zarr own.csv -o out.nc")
    xr.testing.assert_allclose(
        xr.load_dataarray("out.nc").transpose("run", ...), sensors.predict(table)
    )


def test_a_target_may_have_several_columns(opened):
    saved("id,p,q\n41,7,8\n7,1,2\n12,3,4\n30,5,6\n")
    assert_array_equal(opened.file("side.csv", "--target"), np.arange(1, 9).reshape(4, 2))
    assert "selected" in invoke("fit data.csv --cx --rank 1 --target side.csv --json")


def test_identifiers_that_were_read_as_data_still_give_the_order(opened):
    Path("data.csv").write_text(TABLE.replace("id", "plot"))
    side = saved("plot,y\n41,4\n7,1\n30,3\n12,2\n")
    assert_array_equal(Input.open("data.csv", {}, None).file(side, "--target"), [1, 2, 3, 4])
