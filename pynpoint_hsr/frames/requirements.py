"""What a method needs of the frames and settings. Each function refuses, and names the remedy."""

import numpy as np
from numpy.typing import ArrayLike

from ..core.geometry import motion
from ..core.masks import without_predictors
from ..core.notices import Refusal, notify
from ..core.settings import Resolved
from ..core.types import Array, Shape
from ..dataset.checked import Checked
from .frames import MIN_FRAMES, Frames

# In degrees: two rolls that lie closer than this were given in radians.
_LEAST_ROLL = 0.6


def require_frames_for_stages(n_frames: int, settings: Resolved) -> None:
    """Refuse a sequence that is too short for cross-validated regression."""
    least = max(MIN_FRAMES, settings.n_splits)
    if n_frames < least:
        binned = f" after binning by {settings.binning}" if settings.binning > 1 else ""
        raise ValueError(
            f"Too few frames: {n_frames}{binned}, and the fit needs at least {least}. "
            "Give a longer sequence, or lower binning or n_splits. The search takes fewer frames."
        )


def require_region_in_frame(roi: tuple[float, float], pixscale: float, shape: Shape) -> None:
    """Refuse a region, in pixels, that is larger than the frames."""
    limit, given = np.hypot(*shape) / 2, roi[1] * pixscale
    if roi[1] <= limit + 1e-3:
        return
    hint = "Give a smaller roi, and check the pixel scale."
    if pixscale != 1 and 3 <= given <= 2 * limit:
        length = f"{given:g} pixels are {given * pixscale:.4g} arcsec"
        hint = f"It looks like pixels, but roi is in arcsec: {length}."
    elif 3 <= roi[1] / 1000 <= 2 * limit:
        hint = "It looks like milliarcseconds, but roi is in arcsec."
    raise ValueError(
        f"The region reaches outside the frame: roi ends at {given:g} arcsec, and its corners "
        f"at {limit * pixscale:.4g} arcsec. {hint}"
    )


def check_angle_unit(data: Checked, refuse: bool) -> None:
    """Refuse angles that look like radians, or only warn where so little rotation is plausible."""
    low, high = data.parang.min(), data.parang.max()
    # Radians lie within a turn of zero, and within a turn of each other.
    if data.parang_has_unit or low == high or max(-low, high, high - low) > 2 * np.pi + 1e-6:
        return
    if refuse:
        raise Refusal(
            "angle_unit",
            f"The angles run from {low:.3g} to {high:.3g}: as degrees that is too little rotation, "
            "and they look like radians. Convert them with numpy.degrees; if they are degrees, "
            "add 360 to them.",
        )
    if len(data.parang) > 2 or min(high - low, abs(2 * np.pi - high + low)) < _LEAST_ROLL:
        notify(
            "angle_unit",
            f"Check the unit of the angles: they run from {low:.3g} to {high:.3g}, like radians, "
            "and are taken as degrees. If that is right, add 360 to them.",
        )


def require_motion(
    parang: Array, n_frames: int, settings: Resolved, fwhm: float, zooms: ArrayLike = 1.0
) -> None:
    """Refuse data without references in which no planet moves by a FWHM against the speckles."""
    turn, moved = np.ptp(parang), settings.roi[1] * motion(parang, zooms) / fwhm
    if np.size(zooms) > 1 and moved < 1:
        raise ValueError(
            f"Too little field rotation ({turn:.2f} degrees) and range of wavelengths "
            f"({np.ptp(zooms) / np.min(zooms):.1%}) for ADI or SDI: a planet at the edge of the "
            f"region moves by {moved:.2f} FWHM against the speckles, and needs 1. Give a "
            "reference star, or a larger roi."
        )
    if np.size(zooms) == 1 and n_frames < 2:
        raise ValueError(
            "Too few frames: one frame alone cannot tell a planet from a speckle. Give frames of "
            "a reference star (RDI), or a second frame at another angle (ADI), or lower binning."
        )
    if moved < 1:
        raise ValueError(
            f"Too little field rotation: {turn:.2f} degrees, and for ADI a planet at the edge of "
            f"the region needs {np.degrees(fwhm / settings.roi[1]):.1f} to move by one FWHM. Check "
            "PARANG (degrees, pupil tracking), or use a longer sequence or a larger roi. With "
            "frames of a reference star (RDI), the search needs no rotation."
        )


def require_predictors(observation: Frames) -> None:
    """Refuse radii that leave a pixel of the region nothing to be predicted from."""
    radii, scale = observation.settings.radii, observation.pixscale
    if lonely := len(without_predictors(observation.region, observation.usable, radii)):
        raise ValueError(
            f"The radii leave no predictors for {lonely} pixel(s): exclusion_radius is "
            f"{radii.exclusion * scale:.4g}, predictor_radius {radii.predictor * scale:.4g} "
            f"and mirror_radius {radii.mirror * scale:.4g} arcsec. Make predictor_radius larger "
            "than exclusion_radius, and exclusion_radius smaller than the frame."
        )
