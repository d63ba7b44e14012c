"""What runs on the workers."""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..backends import Blocks
from ..backends.numpy import NumpyBackend
from ..inputs.fibres import Unfolding
from ..inputs.source import Source
from ..inputs.survey import Survey
from ..layouts.base import Layout, Products, Request
from ..layouts.building import Plan
from ..layouts.local import LocalData
from ..model.contraction import Memo
from .tasks import Sums

Passes = dict[tuple[int, bool], Hashable]  # by block, and by whether they are curved


@contextmanager
def _working(threads: int) -> Iterator[None]:
    with NumpyBackend("float64").session(threads), np.errstate(all="ignore"):
        yield


def chunk(*arrays: Any) -> tuple[Any, ...]:
    return arrays


def survey(chunk: tuple[Any, ...], layout: str) -> Survey:
    return LocalData(Source.of(*chunk), layout).survey


def build(
    chunk: tuple[Any, ...], survey: Survey, plan: Plan, resident: bool, threads: int
) -> Layout:
    source = Source.of(*chunk)
    if plan.layout == "auto" and not (resident or source.is_listed):
        # Listing a chunk's nonzeros for a single pass would cost more than it saves.
        plan = dataclasses.replace(plan, layout="dense")
    with _working(threads):
        return LocalData(source, plan.layout, survey).build(plan)[0]


def unfolded(
    chunk: tuple[Any, ...], mode: int, mean: float, term: Callable[[Any], Any], columns: int
) -> Sums:
    return {"total": Unfolding(Source.of(*chunk), mode, mean).total(term, columns)}


def passes(shard: Layout, blocks: int) -> Passes:
    keys = itertools.product(range(blocks), (False, True))
    return {(k, curved): shard.pass_of(k, curved) for k, curved in keys}


def make_pass(shard: Layout, request: Request, threads: int) -> Products:
    with _working(threads):
        return shard.make_pass(request, Memo())


def loss(products: Products) -> Sums:
    return {} if products.loss is None else {"loss": products.loss}


def onto(products: Products, k: int, blocks: list[Blocks], corner: Hashable) -> Sums:
    chi2 = blocks[1] if len(blocks) > 1 else None
    with _working(threads=1):
        numerator, denominator = products.onto(k, blocks[0], chi2, Memo())
    return {("numerator", corner): numerator, ("denominator", corner): denominator} | loss(products)


def curvature(products: Products, k: int, blocks: list[Blocks], corner: Hashable) -> Sums:
    with _working(threads=1):
        found = products.curvature(k, blocks[0], Memo())
    return {} if found is None else {("curvature", corner): found}
