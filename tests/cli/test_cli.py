import json
import re
import signal
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import assert_blocks, counts, need_kernels, planted, positive

import betatensor as bt
from betatensor.cli import commands, main


def test_demo(run, backend):
    facts = json.loads(run(f"demo --json --backend {backend}")[1])
    assert facts["recovery"] > 0.99
    assert facts["loss"] < facts["initial_loss"]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--rank 2", lambda x, **o: bt.cp(x, 2, **o)),
        ("--ranks 2", lambda x, **o: bt.tucker(x, 2, **o)),
        (
            "--ranks 2 3 1 --method bcomm",
            lambda x, **o: bt.tucker(x, (2, 3, 1), method="bcomm", **o),
        ),
        (
            "--model ia,ajb,bk->ijk --size a=2 --size b=3 --plot p.svg",
            lambda x, **o: bt.factorize(x, "ia,ajb,bk->ijk", {"a": 2, "b": 3}, **o),
        ),
    ],
)
def test_fit_equals_the_library(run, flags, expected):
    status, out, err = run(
        f"fit x.npy {flags} --beta frobenius --seed 1 --max-iter 6 -o f.npz --json"
    )
    fit = expected(counts(), beta=2, seed=1, max_iter=6)
    assert (status, err, json.loads(out)["loss"]) == (0, "", fit.loss)
    assert_blocks(bt.load("f.npz"), fit.blocks)
    assert json.loads(run("info f.npz --json")[1])["loss"] == fit.loss


def test_options_that_are_files(run):
    mask, start = positive() > 1, bt.cp(counts(), 2, max_iter=2)
    np.save("mask.npy", mask)
    start.save("start.npz")
    run("fit x.npy --rank 2 --mask mask.npy --init start.npz --fixed 0 2 -o f.npz")
    assert_blocks(bt.load("f.npz"), bt.cp(counts(), 2, mask=mask, init=start, fixed=[0, 2]).blocks)


@pytest.mark.parametrize("flag", ["--rank", "--ranks"])
def test_from_a_table_to_a_picture_and_csv_files(run, rng, flag):
    columns = {"hour": rng.integers(6, size=300), "code": rng.choice(["007", "NA", "=1+1"], 300)}
    pd.DataFrame(columns).to_csv("events.csv", index=False)
    assert run(f"fit events.csv --modes hour code {flag} 2 -o f.npz --plot f.png")[0] == 0
    assert Path("f.png").read_bytes().startswith(b"\x89PNG")
    assert run("export f.npz out")[0] == run("export f.npz out")[0] == 0
    hours, codes = (pd.read_csv(f"out/{mode}.csv", index_col=0) for mode in columns)
    assert list(codes.index) == ["'007", "'=1+1", "'NA"]
    scale = pd.read_csv(f"out/{'weights' if flag == '--rank' else 'core'}.csv")["weight"].to_numpy()
    middle = np.diag(scale) if flag == "--rank" else scale.reshape(2, 2)
    np.testing.assert_allclose(
        hours.values @ middle @ codes.values.T, bt.load("f.npz").reconstruct()
    )


def test_exported_names_stay_text(run):
    known = pd.DataFrame(positive((6, 4)), columns=["=1+1", "SEPT2", 'a,"b"\nc', "SBS1"])
    fit = bt.cp(counts(), 4, init={0: known}, fixed=0, seed=0, max_iter=3)
    fit.save("f.npz")
    assert run("export f.npz out")[0] == run("export f.npz out")[0] == 0
    weights, factor = (
        pd.read_csv(f"out/{name}.csv", index_col=0) for name in ("weights", "mode_0")
    )
    assert list(weights.index) == list(factor)
    assert set(factor) == {"'=1+1", "'SEPT2", 'a,"b"\nc', "SBS1"}
    np.testing.assert_allclose(factor["'=1+1"], known["=1+1"] / known["=1+1"].sum())
    assert weights["weight"]["SBS1"] == pytest.approx(fit.reconstruct("SBS1").sum())
    Path("out/mode_0.csv").write_text('"site","a","b"\n"A",1,2\n', "utf-8-sig")
    assert "not an earlier export" in run("export f.npz out")[2]


def test_info_and_clipping(run):
    np.save("y.npy", [[1.0, -2, np.nan], [0, 3, 4]])
    facts = json.loads(run("info y.npy --json")[1])
    assert [facts[name] for name in ("shape", "nonzeros", "missing", "negative", "sum")] == [
        [2, 3],
        4,
        1,
        1,
        6,
    ]
    assert "--clip-negative" in run("fit y.npy --rank 1")[2]
    loss = json.loads(run("fit y.npy --rank 1 --clip-negative --json --seed 0")[1])["loss"]
    assert loss == bt.cp([[1, 0, np.nan], [0, 3, 4]], 1, seed=0).loss


@pytest.mark.parametrize(("flag", "word"), [("", "zero"), ("--absent missing", "missing")])
@pytest.mark.parametrize("command", ["info", "fit --rank 1", "select-rank --ranks 1 --seed 0"])
def test_cells_without_a_row_are_reported(run, command, flag, word):
    rows = "".join(f"{a},{b},{a + b}\n" for a in range(8) for b in range(8) if a != b)
    Path("t.csv").write_text("a,b,v\n" + rows)
    line = f"{command} --modes a b --value v {flag}".replace(" ", " t.csv ", 1)
    assert re.search(rf"cells without a row +8\ntaken for +{word}\n", run(line)[1])
    facts = json.loads(run(f"{line} --json")[1])
    assert (facts["cells_without_a_row"], facts["taken_for"]) == (8, word)


@pytest.mark.parametrize("command", ["info", "fit --rank 1 --clip-negative"])
@pytest.mark.parametrize(
    ("name", "text", "flags", "how"),
    [
        ("t.csv", "a,b,v\nA,x,70\nA,x,72\nB,y,-1\n", "--modes a b --value v", "sum"),
        ("t.csv", "a,x,y\nA,1,0\nA,2,0\nB,0,-1\n", "--aggregate mean", "mean"),
        ("t.tns", "1 1 70\n1 1 72\n2 2 -1\n", "--absent zero", "sum"),
    ],
)
def test_combined_rows_are_reported(run, command, name, text, flags, how):
    Path(name).write_text(text)
    assert re.search(f"rows combined +1\ncombined by +{how}\n", run(f"{command} {name} {flags}")[1])


@pytest.mark.parametrize("command", ["info", "fit --rank 1"])
@pytest.mark.parametrize(
    ("flags", "shape", "rows", "columns"),
    [
        ("--header --index 0", [2, 2], "'5'", "the header"),
        ("--header --no-index", [2, 3], "none", "the header"),
        ("--no-header --index 0 1", [3, 1], "column 0, column 1", "none"),
    ],
)
def test_the_labels_of_a_wide_table_are_reported(run, command, flags, shape, rows, columns):
    Path("t.csv").write_text("5,6,7\n1,0,0\n2,0,3\n")
    status, out, _ = run(f"{command} t.csv {flags} --json")
    facts = json.loads(out)
    assert (status, facts["shape"], facts["cells_without_a_row"]) == (0, shape, 0)
    assert (facts["row_labels_from"], facts["column_labels_from"]) == (rows, columns)


def test_several_files_are_stacked(run):
    Path("runs").mkdir()
    for name in "ab":
        np.save(f"runs/{name}.npy", np.eye(2))
    for files in ("runs", "runs/a.npy runs/b.npy", "runs/*.npy"):
        assert re.search("shape +2x2x2\n(.|\n)*labels +file: a, b;", run(f"info {files}")[1])
        assert "would overwrite an input" in run(f"fit {files} --rank 1 -o runs/a.npy")[2]


def test_flags_settle_the_labels_of_a_table(run):
    Path("t.csv").write_text("lake,day\nErie,01/03/24\nERIE,02/01/24\n,02/01/24\n")
    line = "info t.csv --modes lake day --dayfirst --merge-labels --drop-unlabelled --json"
    assert json.loads(run(line)[1])["labels"] == {"lake": ["Erie"], "day": ["02/01/24", "01/03/24"]}


def test_labels_and_absent_survive_clipping_and_a_mask(run):
    Path("t.csv").write_text("a,b,v\nA,x,1\nA,x,3\nA,y,-1\nB,y,4\nB,z,5\nA,z,9\n")
    np.save("mask.npy", [[1, 1, 0], [1, 1, 1]])
    reading = "--modes a b --value v --absent missing --aggregate mean"
    run(f"fit t.csv {reading} --clip-negative --mask mask.npy --rank 1 --seed 0 -o f.npz")
    fit, dense = bt.load("f.npz"), [[2, 0, np.nan], [np.nan, 4, 5]]
    assert (fit.n_observed, fit.labels["b"].tolist()) == (4, ["x", "y", "z"])
    assert fit.score(dense) == pytest.approx(fit.mean_loss)


@pytest.mark.parametrize("name", ["x.nc", "x.zarr"])
def test_labelled_arrays_survive_clipping(run, name):
    xr = pytest.importorskip("xarray")
    pytest.importorskip("zarr")
    data = xr.Dataset({"v": (("a", "b"), [[1.0, -2], [3, 4]])}, {"a": [10, 20]})
    if name == "x.nc":
        data.to_netcdf(name, engine="scipy")
    else:
        data.to_zarr(name, consolidated=False)
    assert json.loads(run(f"info {name} --json")[1])["modes"] == ["a", "b"]
    assert run(f"fit {name} --clip-negative --rank 1 -o f.npz")[0] == 0
    fit = bt.load("f.npz")
    assert fit.labels["a"].tolist() == [10, 20]
    assert fit.score([[1, 0], [3, 4]]) == pytest.approx(fit.mean_loss)


@pytest.mark.parametrize("flag", ["--mask", "--cell-weights"])
@pytest.mark.parametrize(("header", "observed"), [("", 3), ("2 3\n1 3\n", 6)])
def test_a_headerless_mask_takes_the_shape_of_the_data(run, flag, header, observed):
    np.save("y.npy", np.ones((2, 3)))
    Path("m.tns").write_text(header + "1 1 1\n1 2 1\n1 3 1\n")
    run(f"fit y.npy {flag} m.tns --rank 1 -o f.npz")
    assert bt.load("f.npz").n_observed == observed


def test_info_on_huge_modes(run):
    Path("x.tns").write_text(f"{10**12} {10**12} {10**12} 2\n")
    facts = json.loads(run("info x.tns --json")[1])
    assert (facts["nonzeros"], facts["missing"], facts["cells_without_a_row"]) == (1, 0, 10**36 - 1)


def test_a_fit_outlives_a_locked_output(run, monkeypatch):
    rename = Path.replace

    def locked(draft, target):
        if target.name == "f.npz":
            raise PermissionError("in use")
        return rename(draft, target)

    monkeypatch.setattr(Path, "replace", locked)
    status, _, err = run("fit x.npy --rank 2 --max-iter 3 --tol 0 -o f.npz")
    assert (status, "unsaved-fit.npz" in err, bt.load("unsaved-fit.npz").n_iter) == (1, True, 3)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--l1 0.5 --ridge 1e-2", {"l1": 0.5, "ridge": 0.01}),
        (
            "--l1 0=0.5 core=2 --l1 a=b=1 --alpha 0.5",
            {"l1": {0: 0.5, "core": 2, 1: 1}, "alpha": 0.5},
        ),
    ],
)
def test_penalties_equal_the_library(run, flags, options):
    x = positive((6, 5))
    pd.Series(
        x.ravel(), pd.MultiIndex.from_product([range(6), range(5)], names=["i", "a=b"]), name="v"
    ).to_csv("t.csv")
    _, out, _ = run(
        f"fit t.csv --modes i a=b --value v --ranks 2 --seed 0 --max-iter 4 {flags} -o f.npz --json"
    )
    fit = bt.tucker(x, 2, seed=0, max_iter=4, **options)
    for facts in map(json.loads, (out, run("info f.npz --json")[1])):
        assert facts["objective"] == pytest.approx(fit.objective)
        assert (facts["alpha"], facts["method"]) == (fit.alpha, fit.method)
    text = run("info f.npz")[1]
    assert ("objective" in text, "alpha" in text) == (True, "alpha" in options)


def test_the_share_explained_is_r_squared_on_the_weighted_cells(run):
    x, mask, weights = counts(), positive() > 1, positive((5, 1))
    np.save("m.npy", mask)
    np.save("w.npy", weights)
    line = "fit x.npy --rank 2 --beta 2 --mask m.npy --cell-weights w.npy --max-iter 5 -o f.npz"
    explained, seen = json.loads(run(f"{line} --json")[1])["explained"], mask * weights
    error = np.sum(seen * (x - bt.load("f.npz").reconstruct()) ** 2)
    spread = np.sum(seen * (x - np.average(x, weights=seen)) ** 2)
    assert explained == pytest.approx(1 - error / spread)
    text = run(line)[1]
    assert ["explained" in text, "alpha" in text, "objective" in text] == [True, False, False]


def test_constant_data_has_no_share_explained(run):
    np.save("y.npy", np.full((3, 4), 2.0))
    status, out, err = run("fit y.npy --rank 1 --json")
    assert (status, err, json.loads(out)["explained"]) == (0, "", None)


@pytest.mark.parametrize(
    ("fault", "flags", "status", "saved"),
    [
        (RuntimeError, "-o f.npz", 0, "f.npz"),
        (KeyboardInterrupt, "-o f.npz", 130, "f.npz"),
        (KeyboardInterrupt, "", 130, "interrupted-fit.npz"),
    ],
)
def test_a_fit_outlives_its_summary(run, monkeypatch, fault, flags, status, saved):
    def fail(*_):
        raise fault

    monkeypatch.setattr(commands, "measured", fail)
    found, out, err = run(f"fit x.npy --rank 2 --max-iter 3 --tol 0 {flags}")
    assert (found, bt.load(saved).n_iter) == (status, 3)
    assert ("loss" in out, "left out" in err, saved in err) == (
        not status,
        not status,
        bool(status),
    )


def test_the_summary_is_made_while_the_scheduler_is_connected(run, monkeypatch):
    distributed = pytest.importorskip("distributed")
    pytest.importorskip("zarr")
    pytest.importorskip("dask.array").from_array(counts(), 3).to_zarr("x.zarr")
    events, explain = [], commands.measured

    class Client(nullcontext):
        def __exit__(self, *_):
            events.append("closed")

    def recorded(*arguments):
        events.append("explained")
        return explain(*arguments)

    monkeypatch.setattr(distributed, "Client", Client)
    monkeypatch.setattr(commands, "measured", recorded)
    _, out, err = run("fit x.zarr --rank 2 --max-iter 2 --scheduler stand-in -o f.npz --json")
    assert (err, events) == ("", ["explained", "closed"])
    assert json.loads(out)["explained"] == pytest.approx(bt.load("f.npz").explained(counts()))


def test_the_picture_of_tucker_holds_the_factors_and_the_core(run):
    assert run("fit x.npy --ranks 2 3 1 --max-iter 2 --plot f.svg")[0] == 0
    assert sorted(path.name for path in Path().iterdir()) == ["f.svg", "x.npy"]
    picture = Path("f.svg").read_text("utf-8")
    assert "Pairs of components" in picture
    assert "0: 100%" in picture  # the one component of the last mode


def test_select_rank_gives_the_core_consistency(run):
    line = "select-rank x.npy --ranks 1 2,2,2 --beta 2 --seed 0 --max-iter 50 --json"
    assert json.loads(run(line)[1])["core_consistency"] == [pytest.approx(100, abs=0.1), None]


@pytest.fixture
def catalogue(run):
    """Writes x.csv, and known.csv with its rows in another order."""
    types = pd.Index(list("abcdef"), name="type")
    x = pd.DataFrame(counts((6, 8), mean=9), types, list("stuvwxyz"))
    known = pd.DataFrame(np.arange(12).reshape(6, 2) % 5 / 8, types, ["SBS1", "SBS2"])
    x.to_csv("x.csv")
    known[::-1].to_csv("known.csv")
    return x, known


@pytest.mark.parametrize("mode", ["0", "type"])
def test_known_components_are_fixed_and_stay_so_on_resuming(run, catalogue, mode):
    x, known = catalogue
    line = f"fit x.csv --rank 3 --known {mode}=known.csv --method newton --max-iter 2 -o f.npz"
    status, out, err = run(f"{line} --seed 0")
    assert (status, err, "SBS1, SBS2, 2\n" in out) == (0, "", True)
    expected = bt.cp(x, 3, init={0: known}, fixed=0, method="newton", seed=0, max_iter=2)
    assert_blocks(bt.load("f.npz"), expected.blocks, rtol=1e-6)
    assert run(f"{line} --init f.npz")[0] == 0
    resumed = bt.load("f.npz")
    assert resumed.loss < expected.loss
    np.testing.assert_array_equal(resumed.to_frames()["type"][list(known)], known)
    (2 * known).to_csv("known.csv")
    assert "does not start with the components" in run(f"{line} --init f.npz")[2]


def test_known_tables_for_two_modes_with_their_own_flags(run):
    tables = {mode: positive((length, 2)).round(2) for mode, length in ((0, 6), (2, 4))}
    for mode, table in tables.items():
        pd.DataFrame(table, columns=["p", "q"]).to_csv(f"k={mode}.csv", index=False)
    line = "fit x.npy --rank 2 --known 0=k=0.csv --known 2=k=2.csv --max-iter 2 -o f.npz"
    assert re.search(r"--known k=0.csv.*--known-index", run(f"{line} --known-index z")[2])
    assert run(f"{line} --no-known-index")[::2] == (0, "")
    for mode, table in tables.items():
        np.testing.assert_array_equal(bt.load("f.npz").factors[mode], table)


def test_a_gap_in_a_known_table_gives_one_line(run, catalogue):
    catalogue[1].replace(0, np.nan).to_csv("known.csv")
    status, _, err = run("fit x.csv --rank 2 --known 0=known.csv")
    assert (status, err.count("\n"), "3 missing" in err) == (1, 1, True)


def test_select_rank_takes_known_components(run, catalogue):
    _, known = catalogue
    out = run("select-rank x.csv --ranks 2-3 --known 0=known.csv --seed 0 --max-iter 3 --json")[1]
    options = {"init": {0: known}, "fixed": 0, "seed": 0, "max_iter": 3}
    expected = bt.select_rank(bt.read("x.csv"), [2, 3], **options)
    np.testing.assert_allclose(json.loads(out)["held_out_loss"], expected.held_out_loss)


def test_ensemble_equals_the_library(run, catalogue):
    line = (
        "ensemble x.csv --ranks 2-3 --known type=known.csv --mode 1 --resample counts "
        "--method newton --n-starts 3 --max-iter 4 --seed 0"
    )
    options = {"init": {0: catalogue[1]}, "fixed": 0, "method": "newton", "max_iter": 4, "seed": 0}
    e = bt.ensemble(bt.read("x.csv"), [2, 3], mode=1, resample="counts", n_starts=3, **options)
    status, out, err = run(f"{line} -o out --plot out/e.svg")
    assert (status, err, out.startswith(f"{e}\n")) == (0, "", True)
    assert sorted(p.name for p in Path("out").iterdir()) == ["e.svg", "rank-2.npz", "rank-3.npz"]
    assert_blocks(bt.load("out/rank-3.npz"), e[3].consensus.blocks)
    assert bt.load("out/rank-3.npz").component_names == ["SBS1", "SBS2", "2"]
    facts = json.loads(run(f"{line} --json")[1])
    assert (facts["stable_rank"], facts["stability"][1]) == (e.stable_rank, list(e[3].stability))


@pytest.mark.parametrize(("flags", "folder"), [("-o out", "out"), ("", "interrupted-ensemble")])
@pytest.mark.parametrize(
    ("stop_at", "how", "done"),
    [(1, "--threads 1", []), (3, "--threads 1", [1, 2]), (3, "--threads 2 --tol 0", [1, 2])],
)
def test_ctrl_c_keeps_the_complete_ranks(run, monkeypatch, flags, folder, stop_at, how, done):
    def note_fit(progress, loss):
        if f"rank {stop_at}" in progress.topic:
            raise KeyboardInterrupt

    monkeypatch.setattr("betatensor.runs.progress.Progress.note_fit", note_fit)
    status, out, err = run(f"ensemble x.npy --ranks 1-4 --n-starts 2 --max-iter 3 {how} {flags}")
    saved = [bt.load(path).factors[0].shape[1] for path in sorted(Path(folder).glob("*"))]
    assert (status, saved) == (130, done)
    assert (folder in err, "mean stability" in out) == (bool(saved), bool(saved))


def test_select_rank(run):
    facts = json.loads(
        run("select-rank x.npy --ranks 1-2 2,2,2 --seed 0 --max-iter 5 --json --plot r.png")[1]
    )
    expected = bt.select_rank(counts(), [1, 2, (2, 2, 2)], seed=0, max_iter=5)
    assert facts["held_out_loss"] == expected.held_out_loss.tolist()
    assert Path("r.png").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("fit x.npy", "--rank"),
        ("fit absent.npy --rank 2", "absent.npy: No such file"),
        ("fit x.npy --rank 0", "rank must be"),
        ("fit x.npy --rank 2 --beta 0", "floor"),
        ("fit x.npy --rank 2 --max-iter many", "max_iter must be an integer"),
        ("fit x.npy --rank 2 --size r=2", "--size belongs with --model"),
        ("fit x.npy --model ir,jr,kr->ijk --size r", "r=10"),
        ("fit x.npy --rank 2 --scheduler localhost:1", "needs Zarr data"),
        ("fit absent.npy --rank 2 -o nowhere/f.npz", "--output 'nowhere/f.npz' cannot be written"),
        ("fit absent.npy --rank 2 --plot f.doc", "--plot f.doc needs an ending"),
        ("fit x.npy --rank 2 -o x.npy", "would overwrite an input"),
        ("fit x.npy --rank 2 --mask absent.tns", "absent.tns: No such file"),
        ("fit x.npy --rank 2 --absent missing", "absent does not apply"),
        ("fit absent.npy --rank 2 --l1 much", "pairs such as 0=0.5 core=2, not 'much'"),
        ("fit absent.npy --rank 2 --l1 0=", "not '0='"),
        ("fit absent.npy --rank 2 --l1 =1", "not '=1'"),
        ("fit absent.npy --rank 2 --l1 1 2", "a number is for all blocks"),
        ("fit absent.npy --rank 2 --ridge 1 --ridge 0=2", "a number is for all blocks"),
        ("fit absent.npy --rank 2 --ridge 0=1 0=2", "0 is given twice"),
        ("fit absent.npy --rank 2 --ridge 0=-1", "at least 0"),
        ("fit x.npy --rank 2 --l1 hour=1", "each key of l1 must be a mode from 0 to 2"),
        ("fit x.npy --rank 2 --known k.csv", "as in 0=known.csv"),
        ("fit absent.npy --rank 2 --known 0=k.csv", "k.csv: No such file"),
        ("fit absent.npy --rank 2 --known 0=x.npy --known 0=x.npy", "mode 0 is given twice"),
        ("ensemble absent.npy --ranks 2 --match 0=x.npy --match 0=x.npy", "mode 0 is given twice"),
        ("fit absent.npy --rank 2 --known 0=x.npy --init nndsvd", "Leave out --init"),
        ("fit absent.npy --rank 2 --known 0=x.npy -o x.npy", "would overwrite an input"),
        ("fit absent.npy --rank 2 --known-index 0", "belongs with --known"),
        ("ensemble absent.npy --ranks 2 -o x.npy", "Name a folder"),
        ("ensemble absent.npy --ranks 2,2,2", "of CP fits"),
        ("ensemble x.npy --ranks 2 --mode day", "mode must be"),
        ("export x.npy out", "not a saved fit"),
        ("select-rank x.npy --ranks two", "write 4, 2-8 or 3,3,2"),
    ],
)
def test_a_mistake_gives_one_line(run, line, message):
    status, out, err = run(line)
    assert status
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
@pytest.mark.parametrize(("flags", "saved"), [("-o f.npz", "f.npz"), ("", "interrupted-fit.npz")])
def test_ctrl_c_saves_the_fit_so_far(run, flags, saved):
    line = f"fit x.npy --rank 2 --tol 0 --max-iter 1000000 --progress {flags}"
    # CI may ignore the signal. Restoring it with preexec_fn would fork, of which JAX warns.
    program = (
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "runpy.run_module('betatensor', run_name='__main__')"
    )
    command = [sys.executable, "-c", program, *line.split()]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        process.stderr.read(1)  # the progress bar shows that the fit is under way
        process.send_signal(signal.SIGINT)
        err = process.stderr.read().decode(errors="replace")
    assert process.returncode == 130
    assert saved in err
    assert "Traceback" not in err
    fit = bt.load(saved)
    assert fit.score(counts()) == pytest.approx(fit.mean_loss)
    assert fit.n_iter > 0


def test_the_amino_acid_data(run, public_data):
    data = public_data / "toolbox/aminoacids.mat"
    _, out, err = run(f"fit {data} --rank 3 --beta 2 --clip-negative --seed 0 --json")
    assert "881 negative" in err
    assert 2 * json.loads(out)["loss"] < 1e-3 * np.sum(bt.read(data) ** 2)


def test_the_summary_says_which_path_ran(tmp_path, capsys):
    need_kernels()
    np.save(path := tmp_path / "x.npy", counts())
    for flag, expected in (("--fuse", "fused kernels"), ("--no-fuse", "array operations")):
        assert main(["fit", str(path), "--rank", "2", "--init", "nndsvd", "--json", flag]) == 0
        assert json.loads(capsys.readouterr().out)["path"] == expected


def test_select_rank_names_the_elbow_and_a_best_at_the_end(tmp_path, capsys, rng):
    np.save(path := tmp_path / "x.npy", planted((12, 11, 10), 3, rng)[0])
    arguments = ["select-rank", str(path), "--ranks", "1-2", "--race", "--seed", "0", "--json"]
    assert main(arguments) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["best_rank"], facts["elbow_rank"]) == (2, 2)
    assert "largest candidate" in facts["remark"]
