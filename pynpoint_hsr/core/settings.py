"""The ``**settings`` of every function and module: their types, defaults and meaning."""

import difflib
import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypedDict, TypeVar, get_args, get_type_hints

import numpy as np
from typeguard import TypeCheckError, check_type

from . import checks
from .checks import Count, Scalar
from .masks import Radii
from .types import Array, Shape

Mode = Literal["signal_fitting", "signal_masking", "vanilla"]
Solver = Literal["auto", "exact", "fast"]


class Settings(TypedDict, total=False):
    """The keywords that set up the regression. Lengths are in arcsec.

    Examples
    --------
    >>> stage1 = hsr.run_stage1(*data, **hsr.Settings(roi=(5, 15), solver="fast"))
    """

    mode: Annotated[
        Mode, "signal_fitting", 'The model: "signal_fitting", "signal_masking" or "vanilla".'
    ]
    roi: Annotated[
        Sequence[Scalar] | Array | None,
        None,
        "(inner, outer) radius of the modelled pixels. None: all in the search, else a circle.",
    ]
    predictor_radius: Annotated[
        Scalar | None, None, "Disc of predictors round each pixel. None: 3.5 FWHM."
    ]
    mirror_radius: Annotated[
        Scalar | None, None, "Disc of predictors round the pixel's mirror image. None: 3.5 FWHM."
    ]
    exclusion_radius: Annotated[
        Scalar | None, None, "Disc round each pixel that never predicts it. None: 2 FWHM."
    ]
    n_splits: Annotated[Count, 3, "Number of folds. Frame t is in fold t mod n_splits."]
    n_signal_times: Annotated[Count, 32, "Number of times at which a planet may cross a pixel."]
    alphas: Annotated[
        Sequence[Scalar] | Array | Scalar | None,
        None,
        "Ridge penalties to choose from. None: 41 values, log-spaced from 0.1 to 1000.",
    ]
    solver: Annotated[
        Solver, "auto", '"exact", "fast" (tiles share predictors) or "auto" (by the job\'s size).'
    ]
    regressor: Annotated[
        Any, None, "A scikit-learn regressor in place of ridge; a linear one for signal fitting."
    ]
    binning: Annotated[
        Count, 1, "Number of neighbours in angle averaged into one frame before the fit."
    ]
    max_correlation: Annotated[
        Scalar, 0.3, "A condition that correlates more with a light curve is left out of its model."
    ]


_HINTS = get_type_hints(Settings, include_extras=True)
DEFAULTS = {name: hint.__metadata__[0] for name, hint in _HINTS.items()}
DESCRIPTIONS = {name: hint.__metadata__[1] for name, hint in _HINTS.items()}
_RADII_IN_FWHM = Radii(predictor=3.5, mirror=3.5, exclusion=2.0)


@dataclass(frozen=True)
class Resolved:
    """Checked settings with every default filled in, and lengths in pixels."""

    mode: str
    roi: tuple[float, float]
    radii: Radii
    n_splits: int
    n_signal_times: int
    alphas: Array
    solver: str
    regressor: Any
    binning: int
    max_correlation: float

    def reach(self, fwhm: float) -> float:
        """Return the separation beyond which no pixel matters, with a margin for filters."""
        return self.roi[1] + max(self.radii.predictor, self.radii.mirror) + 2 * fwhm

    def record(self, pixscale: float) -> dict[str, Any]:
        """Return the settings as JSON-ready keywords, with lengths in arcsec."""

        def in_arcsec(length: float) -> float:
            # The shortest number that comes back as the same length, such as the one given.
            options = (round(length * pixscale, digits) for digits in range(16))
            wanted = round(length, 4)
            return next((x for x in options if round(x / pixscale, 4) == wanted), length * pixscale)

        return {
            "mode": self.mode,
            "roi": [in_arcsec(radius) for radius in self.roi],
            "predictor_radius": in_arcsec(self.radii.predictor),
            "mirror_radius": in_arcsec(self.radii.mirror),
            "exclusion_radius": in_arcsec(self.radii.exclusion),
            "n_splits": self.n_splits,
            "n_signal_times": self.n_signal_times,
            "alphas": self.alphas.tolist(),
            "solver": self.solver,
            "regressor": None if self.regressor is None else " ".join(repr(self.regressor).split()),
            "binning": self.binning,
            "max_correlation": self.max_correlation,
        }


def resolve(settings: Mapping[str, Any], pixscale: float, fwhm: float, shape: Shape) -> Resolved:
    """Check settings, and fill in the defaults of the two stages."""
    for name in settings:
        if name not in DEFAULTS:
            close = difflib.get_close_matches(name, DEFAULTS, n=1)
            hint = f"Did you mean '{close[0]}'? " if close else ""
            raise TypeError(f"Unknown setting '{name}'. {hint}Settings: {', '.join(DEFAULTS)}.")
    given = {**DEFAULTS, **settings}
    max_correlation = checks.number(given["max_correlation"], "max_correlation")
    if not 0 <= max_correlation <= 1:
        raise ValueError(f"max_correlation must lie between 0 and 1, not {max_correlation:g}.")
    resolved = Resolved(
        mode=choice(given["mode"], "mode", Mode),
        roi=_region(given["roi"], pixscale, shape),
        radii=resolve_radii(settings, pixscale, fwhm, _RADII_IN_FWHM),
        n_splits=checks.count(given["n_splits"], "n_splits", 2),
        n_signal_times=checks.count(given["n_signal_times"], "n_signal_times", 2),
        alphas=_penalties(given["alphas"]),
        solver=choice(given["solver"], "solver", Solver),
        regressor=given["regressor"],
        binning=checks.count(given["binning"], "binning"),
        max_correlation=max_correlation,
    )
    if resolved.regressor is not None:
        from .regressors import check_regressor

        check_regressor(resolved.regressor, resolved.mode, resolved.solver)
    return resolved


def resolve_radii(given: Mapping[str, Any], pixscale: float, fwhm: float, defaults: Radii) -> Radii:
    """Return the radii in pixels. Those that are not given are the ``defaults`` times the FWHM."""
    radii = {name: factor * fwhm for name, factor in vars(defaults).items()}
    for name in radii:
        if (value := given.get(f"{name}_radius")) is not None:
            radii[name] = checks.pixels(value, f"{name}_radius", pixscale)
    return Radii(**radii)


def check_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Raise now for whatever is wrong regardless of the data, and return a copy."""
    roi = settings.get("roi")
    mixed_units = isinstance(roi, list | tuple) and any(hasattr(r, "unit") for r in roi)
    resolve({**settings, "roi": None} if mixed_units else settings, 1e-3, 1.0, (1, 1))
    return dict(settings)


def choice(value: Any, name: str, options: Any) -> str:
    """Return ``value`` if it is one of a ``Literal``'s options."""
    value = str(value) if isinstance(value, np.str_) else value
    try:
        check_type(value, options)
    except TypeCheckError:
        listed = ", ".join(repr(option) for option in get_args(options))
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.") from None
    return str(value)


_Function = TypeVar("_Function", bound=Callable[..., Any])


def takes_settings(function: _Function) -> _Function:
    """Spell out ``**settings`` in the signature and docstring that ``help()`` shows."""
    signature = inspect.signature(function)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in DEFAULTS.items()
    ]
    function.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]
    entries = "\n".join(
        f"{name}\n{textwrap.fill(text, 92, initial_indent='    ', subsequent_indent='    ')}"
        for name, text in DESCRIPTIONS.items()
    )
    section = f"Other Parameters\n----------------\n{entries}\n\nExamples\n"
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("Examples\n", section)
    return function


def _region(roi: Any, pixscale: float, shape: Shape) -> tuple[float, float]:
    if roi is None:
        return 0.0, min(shape) / 2
    pair = checks.items(roi, "roi", 2, "(inner, outer) radius in arcsec")
    inner, outer = (checks.pixels(radius, "roi", pixscale) for radius in pair)
    if inner >= outer:
        raise ValueError(f"roi is (inner, outer), so the first must be the smaller; got {roi!r}.")
    return inner, outer


def _penalties(alphas: Any) -> Array:
    if alphas is None:
        return np.geomspace(0.1, 1000, 41)
    values = np.unique(checks.real_array(alphas, "alphas"))
    if len(values) == 0 or not np.all(np.isfinite(values) & (values > 0)):
        raise ValueError(f"alphas must be one or more numbers above zero, not {alphas!r}.")
    return values
