"""The methods that the search is compared with. Each returns a derotated image per variant."""

import contextlib
import io
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from nights import Night
from pynpoint.util.psf import pca_psf_subtraction
from scipy import ndimage

from pynpoint_hsr.core.geometry import center, polar_grid
from pynpoint_hsr.limits.pca import principal_components
from pynpoint_hsr.matching.trajectories import path_sums

_NUMBERS = (0, 1, 2, 3, 5, 7, 10, 14, 20, 28, 40, 60, 90, 130, 200)
# After the fit, a long sequence is derotated as so many means of neighbouring frames.
_MOST_ROTATIONS = 150


@dataclass(frozen=True)
class Method:
    """A name, the variants worth trying on a night, and the images that these give."""

    name: str
    variants: Callable[[Night], Sequence[Any]]
    images: Callable[[Night, Sequence[Any]], list[np.ndarray]]
    #: In FWHM. Each image is also tried after these Gaussian blurs.
    blurs: tuple[float, ...] = (0.0, 0.2, 0.35)


def _search(night: Night, spectra: Sequence[Any]) -> list[np.ndarray]:
    return [night.search(spectrum=spectrum).statistic for spectrum in spectra]


def search_for(spectrum: Any = None, name: str = "HSR search") -> Method:
    """Return the search, which has one variant."""
    return Method(name, lambda _: [spectrum], _search, (0.0,))


def _numbers(n_frames: int) -> list[int]:
    return [n for n in _NUMBERS if n < n_frames]


def _field(night: Night) -> np.ndarray:
    """Return the pixels that PCA gets: it does better without the core and the corners."""
    radius = polar_grid(night.cube.shape[-2:])[0]
    return (radius > 0.7 * night.fwhm) & (radius < night.cube.shape[-1] / 2)


def _pynpoint(night: Night, numbers: Sequence[int]) -> list[np.ndarray]:
    frames = (night.cube - night.cube.mean(axis=0)) * _field(night)
    return [pca_psf_subtraction(frames.copy(), -night.parang, n)[1].mean(axis=0) for n in numbers]


def _libraries(night: Night) -> dict[str, np.ndarray]:
    libraries = {"frames": night.cube}
    if night.reference is not None:
        others = np.concatenate(
            [np.reshape(star, (-1, *night.cube.shape[1:])) for star in night.reference]
        )
        pattern, field = night.cube.mean(axis=0), _field(night)
        fluxes = others[:, field] @ pattern[field] / (pattern[field] @ pattern[field])
        libraries["references"] = others / fluxes[:, None, None]
        libraries["both"] = np.concatenate(list(libraries.values()))
    return libraries


def _residuals(
    frames: np.ndarray, library: np.ndarray, field: np.ndarray, numbers: Sequence[int]
) -> Iterator[np.ndarray]:
    """Yield the frames less each number of the library's principal components."""
    mean, components = principal_components(library[:, field], max(*numbers, 1))
    centred = frames[:, field] - mean
    for n in numbers:
        left = np.zeros(frames.shape, dtype=np.float32)
        left[:, field] = centred - centred @ components[:n].T @ components[:n]
        yield left


def _derotated(frames: np.ndarray, parang: np.ndarray, zoom: float = 1.0) -> np.ndarray:
    """Return the derotated mean of frames that were enlarged by ``zoom``, at their former size."""
    middle = np.reshape(center(frames.shape[1:]), (2, 1, 1))
    y, x = middle + zoom * (np.indices(frames.shape[1:]) - middle)
    return path_sums(frames, x, y, parang) / len(frames)


def _library_pca(night: Night, variants: Sequence[tuple[str, int]]) -> list[np.ndarray]:
    runs = np.array_split(np.arange(len(night.cube)), min(len(night.cube), _MOST_ROTATIONS))
    frames, parang = (
        np.array([v[r].mean(axis=0) for r in runs]) for v in (night.cube, night.parang)
    )
    images = []
    for name, library in _libraries(night).items():
        if numbers := [n for own, n in variants if own == name]:
            residuals = _residuals(frames, library, _field(night), numbers)
            images += [_derotated(left, parang) for left in residuals]
    return images


def _spectral_pca(night: Night, variants: Sequence[tuple[str, int]]) -> list[np.ndarray]:
    """Return PCA of the channels apart, and of all together on one speckle scale."""
    field, images = _field(night), []
    zooms = night.wavelengths.max() / night.wavelengths
    if numbers := [n for how, n in variants if how == "apart"]:
        channels = zip(*(_residuals(own, own, field, numbers) for own in night.cube), strict=True)
        images += [_derotated(np.mean(left, axis=0), night.parang) for left in channels]
    if numbers := [n for how, n in variants if how == "together"]:
        enlarged = np.array([_enlarged(*pair) for pair in zip(night.cube, zooms, strict=True)])
        fluxes = enlarged[..., field].mean(axis=(1, 2))[:, None, None, None]
        frames = (enlarged / fluxes).reshape(-1, *field.shape)
        for left in _residuals(frames, frames, field, numbers):
            pairs = zip(left.reshape(enlarged.shape), zooms, strict=True)
            images.append(np.mean([_derotated(own, night.parang, z) for own, z in pairs], axis=0))
    return images


def _enlarged(frames: np.ndarray, zoom: float) -> np.ndarray:
    offset = np.array(center(frames.shape[1:])) * (1 - 1 / zoom)
    return np.array([ndimage.affine_transform(f, np.full(2, 1 / zoom), offset) for f in frames])


def _annular_pca(night: Night, variants: Sequence[tuple[float, int]]) -> list[np.ndarray]:
    from vip_hci.psfsub import pca_annular

    images = []
    options = {"fwhm": night.fwhm, "asize": night.fwhm, "radius_int": 3, "imlib": "opencv"}
    for motion in dict.fromkeys(motion for motion, _ in variants):
        numbers = [n for own, n in variants if own == motion]
        given = {"ncomp": numbers, "delta_rot": motion, "collapse": "mean", "verbose": False}
        images += list(
            pca_annular(night.cube, night.parang, **given, **options, full_output=True)[2]
        )
    return images


def _paco(night: Night, radii: Sequence[int]) -> list[np.ndarray]:
    from vip_hci.invprob.paco import FastPACO

    with contextlib.redirect_stdout(io.StringIO()):
        return [FastPACO(night.cube, night.parang, night.psf, fwhm=r).run()[0] for r in radii]


def iterative_pca(night: Night) -> Iterator[tuple[np.ndarray, float]]:
    """Yield the image after each step of VIP's iterative PCA, and the seconds until then.

    The number of components rises to 10 from each of three starts, with five steps for each.
    """
    from vip_hci.greedy import ipca

    references = _libraries(night).get("references")
    options = {"mode": "Christiaens24", "nit": 5, "thr_mode": "abs", "collapse": "mean"}
    options |= {"mask_center_px": 0.7 * night.fwhm, "imlib": "opencv", "verbose": False}
    options |= {"cube": night.cube, "angle_list": night.parang}
    for strategy in ["ADI"] if references is None else ["RDI", "ARDI"]:
        library = 0 if references is None else len(references)
        most = min(10, library + (strategy != "RDI") * (len(night.cube) - 1))
        for first in range(1, min(most, 4)):
            given = {"cube_ref": references, "strategy": strategy, "ncomp_start": first}
            start = time.perf_counter()
            with contextlib.redirect_stdout(io.StringIO()):
                images = ipca(ncomp=most, full_output=True, **given, **options)[1]
            step = (time.perf_counter() - start) / len(images)
            yield from ((image, step * k) for k, image in enumerate(images, 1))


PYNPOINT_PCA = Method("PynPoint's PCA", lambda night: _numbers(len(night.cube))[1:-1], _pynpoint)
PCA = Method(
    "PCA",
    lambda night: [(k, n) for k, own in _libraries(night).items() for n in _numbers(len(own))],
    _library_pca,
)
SPECTRAL_PCA = Method(
    "spectral PCA",
    lambda night: [
        *(("apart", n) for n in _numbers(len(night.parang))),
        *(("together", n) for n in _numbers(len(night.parang) * len(night.cube))),
    ],
    _spectral_pca,
)
ANNULAR_PCA = Method(
    "VIP's annular PCA",
    lambda _: [(motion, n) for motion in (0.1, 0.3, 0.6) for n in (2, 4, 7, 10, 15, 20)],
    _annular_pca,
)
PACO = Method("VIP's PACO", lambda _: [3, 4, 5], _paco, (0.0, 0.2))
