"""A folder's PSF, and the factor that brings it to the star's flux."""

from pathlib import Path

import numpy as np

from ..core import checks
from ..core.fluxes import AB_JANSKY
from ..core.notices import notify
from ..core.types import Array
from ..io.sequence_files import read_psf
from ..readers.protocol import Description, Fact, JwstOptics, Spots, StarInFrames
from . import jwst_psf
from .located import Located, mean_image
from .overrides import GIVEN, Overrides, as_path
from .spots import spot_psfs
from .star import core_psf

_NO_STAR_FLUX = (
    "The star's flux is not known, so the PSF is scaled to 3631 Jy, and every 'contrast' is an AB "
    "magnitude. For contrasts, give star_flux in Jy."
)


def psf_facts(
    found: Description, target: Located, given: Overrides, resolutions: Array, mirror: bool
) -> dict[str, Fact]:
    """Return ``psf``, ``psf_scaling`` and ``ab_magnitudes``. What is not known has None."""
    psf, scaling = (
        _own_psf(found, target, resolutions) if given.psf is None else _given(found, given)
    )
    if given.psf_scaling is not None:
        scaling = Fact(given.psf_scaling, GIVEN)
    facts = {"psf": psf, "psf_scaling": scaling}
    star_flux = given.jansky()
    if star_flux is not None and (found.jansky is None or given.psf_scaling is not None):
        raise ValueError(
            "The star's flux serves frames in physical units, in place of the PSF's scaling. Give "
            "only --psf-scaling."
        )
    if psf.value is None:
        return facts
    if found.jansky is not None and scaling.value is None:
        if given.psf is not None:
            psf = _as_share_of_all_light(psf, found)
        origin = "the star's flux that was given" if star_flux else "3631 Jy, for AB magnitudes"
        facts["psf_scaling"] = Fact((star_flux or AB_JANSKY) / found.jansky, origin)
        facts["ab_magnitudes"] = Fact(star_flux is None, "")
        if star_flux is None:
            notify("no_star_flux", _NO_STAR_FLUX)
    return facts | {"psf": psf._replace(value=psf.value[..., ::-1] if mirror else psf.value)}


def _as_share_of_all_light(psf: Fact, found: Description) -> Fact:
    """Scale a given PSF of JWST so that it would sum to 1 with the light beyond its edge."""
    share = jwst_psf.share_in_stamp(psf.value, found.facts["psf"].value)
    total = np.nansum(psf.value, axis=(-2, -1)).mean()
    return Fact(psf.value * share / total, f"{psf.origin}, as {share:.0%} of a source's light")


def _given(found: Description, given: Overrides) -> tuple[Fact, Fact]:
    """Return the user's PSF. What the reader knows of a PSF's flux holds only for its own."""
    path, unknown = as_path(given.psf), Fact(None, "")
    if path is None:
        return Fact(checks.real_array(given.psf, "The PSF"), GIVEN), unknown
    own = found.facts.get("psf", unknown).value
    if isinstance(own, JwstOptics):
        return Fact(jwst_psf.read_model(path, found.facts["pixscale"].value), path.name), unknown
    same = isinstance(own, Path) and own.resolve() == path.resolve()
    scaling = found.facts.get("psf_scaling", unknown) if same else unknown
    return Fact(read_psf(path, tag=given.psf_tag), path.name), scaling


def _own_psf(found: Description, target: Located, resolutions: Array) -> tuple[Fact, Fact]:
    """Return the PSF and its scaling. Without a PSF, its ``origin`` says how to get one."""
    unknown, star = Fact(None, ""), found.star
    source, scaling = found.facts.get("psf", unknown), found.facts.get("psf_scaling", unknown)
    if isinstance(source.value, Path):
        return source._replace(value=read_psf(source.value)), scaling
    if isinstance(source.value, JwstOptics):
        if not jwst_psf.can_model():
            return Fact(None, jwst_psf.HOW_TO_GET_ONE), unknown
        return jwst_psf.model_psf(source.value), unknown
    if isinstance(star, Spots):
        if target.spots is None:
            return Fact(
                None, "The files show no satellite spots, or have no cards of them."
            ), unknown
        if star.ratio is not None:
            ratios = np.broadcast_to(star.ratio, len(resolutions))
            scaling = Fact(1 / ratios, "the spots' share of the star's flux")
        return Fact(
            spot_psfs(target.files, target.spots, resolutions), "the satellite spots"
        ), scaling
    if isinstance(star, StarInFrames) and star.unsaturated and target.centers is not None:
        images = [mean_image(file, 1) for file in target.files]
        psf = core_psf(images, [place[0] for place in target.centers], star.resolution)
        if psf is not None:
            return Fact(psf, "an Airy pattern like the star as it shows through the mask"), unknown
    return unknown, unknown
