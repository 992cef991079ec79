"""The `Dataset`: all that the user knows of one observation, as one value."""

import inspect
from collections.abc import Callable, Mapping
from contextvars import copy_context
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import wraps
from typing import Any, ClassVar, Concatenate, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..core.checks import Positions, Scalar
from ..core.notices import Notice, withholding
from ..core.sharing import detached
from .checked import Checked
from .memory import kept_for, stamps_of


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """One observation: ADI or RDI frames, or an IFS cube, with all that is known of it.

    Every function that takes ``cube, parang, psf`` takes a `Dataset` in their place. Its frames are
    read and corrected once for all of them, and each warning about them is given once. Nothing is
    copied: values that are edited later are prepared anew, and files that have changed since
    `read_dataset` are refused. For a variant, use ``dataclasses.replace``.

    Parameters
    ----------
    cube : array_like
        (frames, y, x) with the star at the centre, or with ``wavelengths`` (channels, frames, y,
        x). A memory map or an HDF5 dataset stays on disk until it is needed.
    parang : array_like
        Parallactic angle of each frame, in degrees.
    psf : array_like
        The unsaturated star, of any size, or a cube of such images. An IFS cube has one or the
        other for each channel.
    pixscale : float
        Arcsec per pixel. Left at 1, all lengths are in pixels.
    psf_scaling : float or array_like
        Factor that brings the PSF to the star's flux in a frame, or one for each channel.
    extra_rot : float
        Further rotation that turns north up, in degrees, as in PynPoint.
    reference : array_like or list
        For RDI: frames of other stars at any flux, as a cube like ``cube`` or one for each star.
    wavelengths : array_like
        For SDI: the wavelength of each channel, in any unit.
    conditions : array_like or dict
        Further predictors: (frames, conditions), or a mapping of names to per-frame values.
    transmission : array_like
        The share of the light that a coronagraph lets through: rows of (separation, share), or a
        map of the frames' size. Every contrast, spectrum and limit allows for it.
    smear : float or array_like
        The degrees by which the field turns during a frame, or during each. Left out, it lies
        between nothing and the step from one angle to the next, and bright sources show where.
    epoch : float or astropy.time.Time
        When it was observed. A number is an MJD.
    star, instrument, filter : str
        Their names, for the results to carry.
    center_error, pixscale_error, north_error : float
        The 1σ errors of the star's centre in pixels, of ``pixscale`` in arcsec, and of true north
        in degrees, for the astrometry that ``reduce`` writes.
    ab_magnitudes : bool
        Whether ``psf_scaling`` brings the PSF to 3631 Jy and not to the star's flux. Every
        contrast is then an AB magnitude.
    origins : dict
        From `read_dataset`: a line on each value, and where it came from.
    notices : tuple of Notice
        From `read_dataset`: what it had to say of the files. Every result repeats them.

    Examples
    --------
    >>> dataset = hsr.Dataset(night.cube, night.parang, night.psf, **scales)
    >>> len(hsr.detect_planets(dataset).candidates)
    1
    """

    cube: Any
    parang: Any
    psf: Any
    _: KW_ONLY
    pixscale: Scalar = 1.0
    psf_scaling: Scalar | ArrayLike = 1.0
    extra_rot: Scalar = 0.0
    reference: Any = None
    wavelengths: Any = None
    conditions: Any = None
    transmission: Positions | None = None
    smear: Scalar | ArrayLike | None = None
    epoch: Any = None
    star: str | None = None
    instrument: str | None = None
    filter: str | None = None
    center_error: Scalar | None = None
    pixscale_error: Scalar | None = None
    north_error: Scalar | None = None
    ab_magnitudes: bool = False
    origins: Mapping[str, str] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    _is_reused: ClassVar[bool] = True

    def __post_init__(self) -> None:
        stamps_of(self)  # A cube stamps its files when it is first asked.
        with withholding():  # Errors come now. Warnings come with the first result.
            Checked(self)

    def __repr__(self) -> str:
        with withholding():
            data = Checked(self)
        (height, width), counts = data.shape, [cube.shape[0] for cube in data.references[0]]
        parts = {
            " ".join(filter(None, (self.star, self.instrument, self.filter))): True,
            f"{len(data.parang)} frames of {width} x {height} pixels": True,
            f"{len(data.psfs)} channels": self.wavelengths is not None,
            f"{np.ptp(data.parang):.1f} degrees of rotation": True,
            f"{data.pixscale:g} arcsec per pixel": data.pixscale != 1,
            f"{sum(counts)} frames of {len(counts)} reference star(s)": bool(counts),
            f"{len(data.conditions)} conditions": bool(data.conditions),
            "a coronagraph's transmission": data.mask is not None,
            f"MJD {data.epoch or 0:.2f}": data.epoch is not None,
        }
        return (
            f"<Dataset: {', '.join(text for text, applies in parts.items() if text and applies)}>"
        )


class SingleUseDataset(Dataset):
    """A `Dataset` that is made for one call. It keeps no prepared frames, which saves memory."""

    _is_reused = False


_Result = TypeVar("_Result")
# What a function takes beside the arrays. The later fields only label a `Dataset`'s results.
_NAMES = [own.name for own in fields(Dataset)]
_KEYWORDS = _NAMES[: _NAMES.index("star")]


def takes_dataset(function: Callable[Concatenate[Dataset, ...], _Result]) -> Callable[..., _Result]:
    """Let a function of a `Dataset` also take ``cube, parang, psf`` and the `Dataset`'s keywords.

    Beside a `Dataset`, such a keyword replaces its value for this call. The result shares no array
    with the arguments, or with what the `Dataset` keeps.
    """

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> _Result:
        if not arguments and "cube" in keywords:
            arguments = (keywords.pop("cube"),)
        given = {name: keywords.pop(name) for name in _KEYWORDS if name in keywords}
        if arguments and isinstance(data := arguments[0], Dataset):
            data, rest = replace(data, **given) if given else data, arguments[1:]
        else:
            data, rest = SingleUseDataset(*arguments[:3], **given), arguments[3:]
        # In a context of its own, since the limit that a job sets on its threads is to end with it.
        result = copy_context().run(function, data, *rest, **keywords)
        return detached(result, (data, kept_for(data), rest, keywords))

    signature = inspect.signature(function)
    own = inspect.signature(Dataset).parameters
    both = [*(own[name] for name in _KEYWORDS), *signature.parameters.values()]
    shown = sorted((p for p in both if p.name != "data"), key=lambda parameter: parameter.kind)
    call.__signature__ = signature.replace(parameters=shown)  # type: ignore[attr-defined]
    return call
