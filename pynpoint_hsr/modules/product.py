"""The stored form of stage 1's result. The manual's page on the format describes it."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pynpoint.core.dataio import InputPort

from ..core.types import Array
from ..io.stored_notices import read_notices
from ..parallel.resources import require_memory
from ..two_stage.stage1 import Stage1Result
from .ports import attribute, read_format, read_pixscale, stored

_ROWS = 256
_REQUIRED = ("PARANG", "HSR_REGION", "HSR_HYPOTHESIS", "HSR_KNOTS", "HSR_PSF", "HSR_ARGS")


def product_rows(result: Stage1Result) -> Iterator[Array]:
    """Yield the dataset, which has a row for each pixel, in blocks."""
    parts = [result.vanilla]
    if len(result.signal_times):
        parts += [result.best, result.norms, result.sums.reshape(len(result.sums), -1)]
    for start in range(0, len(result.vanilla), _ROWS):
        yield np.hstack([part[start : start + _ROWS] for part in parts])


def product_attributes(result: Stage1Result) -> dict[str, Any]:
    """Return the attributes that complete the dataset."""
    return {
        "HSR_PRODUCT": "stage1",
        "HSR_ARGS": result.settings,
        "HSR_MODE": result.settings["mode"],
        "HSR_SOLVER": result.settings["solver"],
        "HSR_FWHM": result.fwhm,
        "HSR_COND": result.conditions,
        "PARANG": result.parang,
        "HSR_REGION": result.region.astype(np.uint8),
        "HSR_SIGNAL_TIMES": result.signal_times,
        "HSR_HYPOTHESIS": result.hypothesis,
        "HSR_KNOTS": result.knots,
        "HSR_PSF": result.psf,
    }


def spectral_product(
    results: Sequence[Stage1Result | None],
) -> tuple[Iterator[Array], dict[str, Any]]:
    """Return the rows and attributes of format 2: each channel's product, one below the other."""
    done = {k: result for k, result in enumerate(results) if result is not None}
    width = max(next(product_rows(result)).shape[1] for result in done.values())
    rows = (
        np.pad(block, ((0, 0), (0, width - block.shape[1])))
        for result in done.values()
        for block in product_rows(result)
    )
    attributes = {
        _name(name, k): value
        for k, result in done.items()
        for name, value in product_attributes(result).items()
    }
    counts = [0 if result is None else len(result.vanilla) for result in results]
    return rows, attributes | {"HSR_PRODUCT": "stage1", "HSR_FORMAT": 2, "HSR_CHANNEL_ROWS": counts}


def read_products(port: InputPort) -> Iterator[Stage1Result | None]:
    """Yield what `HSRStage1Module` wrote for each channel; None for one that it left out."""
    if attribute(port, "HSR_PRODUCT") != "stage1":
        raise ValueError(
            f"The tag '{port.tag}' is not a product of stage 1. Give HSRStage1Module's hsr_out_tag."
        )
    if read_format(port) == 1:
        yield _read(port, None, slice(0, port.get_shape()[0]))
        return
    counts = attribute(port, "HSR_CHANNEL_ROWS")
    if counts is None or counts.sum() != port.get_shape()[0]:
        raise _incomplete(port)
    for k, (count, stop) in enumerate(zip(counts, np.cumsum(counts), strict=True)):
        yield _read(port, k, slice(int(stop - count), int(stop))) if count else None


def _name(name: str, channel: int | None) -> str:
    return name if channel is None else f"HSR_{channel}_{name.removeprefix('HSR_')}"


def _incomplete(port: InputPort) -> ValueError:
    return ValueError(
        f"The product '{port.tag}' is incomplete or was altered. Run stage 1 again; to move a "
        "product, use Hdf5WritingModule and Hdf5ReadingModule, since FITS drops its attributes."
    )


def _read(port: InputPort, channel: int | None, rows: slice) -> Stage1Result:
    def own(name: str) -> Any:
        return attribute(port, _name(name, channel))

    parts, times = {name: own(name) for name in _REQUIRED}, own("HSR_SIGNAL_TIMES")
    times = np.empty(0, dtype=int) if times is None else times
    if any(value is None for value in parts.values()):
        raise _incomplete(port)
    region, n_frames = parts["HSR_REGION"].astype(bool), len(parts["PARANG"])
    n_times, n_knots = len(times), len(parts["HSR_KNOTS"])
    edges = np.cumsum([n_frames, n_frames * bool(n_times), n_times, n_times * n_knots])
    _, *width = port.get_shape()
    fits = width == [edges[-1]] or (channel is not None and width > [edges[-1]])
    if rows.stop - rows.start != region.sum() or not fits:
        raise _incomplete(port)
    require_memory(8.0 * region.sum() * edges[-1], "Stage 2")
    vanilla, best, norms, sums, _ = np.split(stored(port).database[port.tag][rows], edges, axis=1)
    return Stage1Result(
        region=region,
        parang=parts["PARANG"],
        signal_times=times,
        vanilla=vanilla,
        best=best if n_times else vanilla,
        hypothesis=parts["HSR_HYPOTHESIS"],
        knots=parts["HSR_KNOTS"],
        sums=np.ascontiguousarray(sums).reshape(len(sums), n_times, n_knots),
        norms=np.ascontiguousarray(norms),
        psf=parts["HSR_PSF"],
        fwhm=own("HSR_FWHM"),
        pixscale=read_pixscale(port),
        settings=json.loads(parts["HSR_ARGS"]),
        conditions=tuple(json.loads(own("HSR_COND"))),
        notices=read_notices(stored(port)),
    )
