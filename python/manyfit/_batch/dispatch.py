"""Decides where the chunks of a batch are fitted: here, on an executor, or where Dask has them."""

from __future__ import annotations

import itertools
import sys
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

from .._run.cluster import Cluster, default_client, is_client
from .._run.executor import Pending, Pool
from .chunks import Batch, Report, Results
from .curves import Curves, Role, Y, is_dask


def run(
    batch: Batch, curves: Curves, results: Results, executor: Any, report: Report | None
) -> None:
    """Fills `results`. What is finished stays if this raises."""
    if is_dask(curves.arrays[Y]):
        client = default_client() if executor is None else executor
        if is_client(client):
            _on_cluster(batch.portable(), curves, results, client, report)
        else:
            _block_by_block(batch, curves, results, executor, report)
    elif executor is None:
        batch.fit_into(results, curves, report)
    else:
        _on_executor(batch.portable(), curves, results, executor, report)


def _on_executor(
    batch: Batch, curves: Curves, results: Results, executor: Any, report: Report | None
) -> None:
    def chunk(place: slice) -> tuple[Curves]:
        return (curves.run(place.start, place.stop),)

    pool, flat, done = Pool(executor, batch.fit_block), results.flat(), 0
    for place, part in pool.run(curves.count, chunk, batch.deadline, curves.chunk_size):
        flat.store(place, part)
        done += part.finished
        if report:
            report(done)


def _block_by_block(
    batch: Batch, curves: Curves, results: Results, executor: Any, report: Report | None
) -> None:
    done = 0
    for index in _blocks(curves):
        if time.time() >= batch.deadline:
            return
        block = curves.block(index)
        arrays = sys.modules["dask"].compute(*block.arrays.values())
        part = Results.pending(block.shape, results.values.shape[-1])
        shifted = report and partial(lambda before, count: report(before + count), done)
        try:
            block = Curves(block.shape, dict(zip(block.arrays, arrays, strict=True)))
            run(batch, block, part, executor, shifted)
        finally:
            results.store(index, part)
        done += part.finished


def _on_cluster(
    batch: Batch, curves: Curves, results: Results, client: Any, report: Report | None
) -> None:
    """One task for each block, which the scheduler runs where that block is."""
    dask = sys.modules["dask"]
    fit_block = dask.delayed(partial(_fit_arrays, batch, list(curves.arrays)), pure=False)
    # A curve needs all its points in one block.
    y = curves.arrays[Y].rechunk({curves.arrays[Y].ndim - 1: -1})
    blocks, places, tasks = y.to_delayed().flat, list(_blocks(curves)), []
    others = Curves(curves.shape, {role: a for role, a in curves.arrays.items() if role != Y})
    for index, y_block in zip(places, blocks, strict=True):
        block = others.block(index)
        arrays = block.arrays | {Y: y_block}
        tasks.append(fit_block(block.shape, *(arrays[role] for role in curves.arrays)))
    pending: Pending[tuple[slice, ...]] = Pending(Cluster(client), batch.deadline)
    with pending:
        for future, index in zip(client.compute(tasks), places, strict=True):
            pending.add(future, index)
        done = 0
        while pending.is_worth_waiting():
            for index, part in pending.collect():
                results.store(index, part)
                done += part.finished
            if report:
                report(done)


def _fit_arrays(batch: Batch, roles: list[Role], shape: tuple[int, ...], *arrays: Any) -> Results:
    return batch.fit_block(Curves(tuple(shape), dict(zip(roles, arrays, strict=True))))


def _blocks(curves: Curves) -> Iterator[tuple[slice, ...]]:
    """The leading indices of each of y's blocks, in C order."""
    edges = [[0, *itertools.accumulate(sizes)] for sizes in curves.arrays[Y].chunks[:-1]]
    return itertools.product(*([slice(*pair) for pair in itertools.pairwise(e)] for e in edges))
