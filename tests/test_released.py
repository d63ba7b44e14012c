"""What programs that follow the manual of the release, commit a3e1d48, rely on."""

import json
import pydoc
from pathlib import Path

import pytest
from interface import interface

import betatensor as bt


@pytest.mark.parametrize("path", ["fit.History", "fit.matching.Match", "ensembles.result.RankFits"])
def test_the_paths_that_the_manual_has_shown_still_work(path):
    assert pydoc.locate(f"betatensor.{path}") is getattr(bt, path.rpartition(".")[2])


def test_every_released_name_argument_and_flag_is_still_there():
    pytest.importorskip("sklearn")
    released = json.loads((Path(__file__).parent / "data/interface_a3e1d48.json").read_bytes())
    today = interface()
    lost = {name: set(parts) - set(today.get(name, ())) for name, parts in released.items()}
    assert {name: parts for name, parts in lost.items() if parts} == {}
