"""The code and the level of every notice. The manual's page on notices says what each means."""

from typing import Literal

#: "doubt": the result may be wrong. "repair": something was repaired. "info": for your information.
Level = Literal["doubt", "repair", "info"]

_DOUBTS = (
    # The frames and their angles
    "off_centre",
    "two_centres",
    "angle_sign",
    "angle_unit",
    "ambiguous_attribute",
    "norms_lost",
    # The PSF and the star's flux
    "psf_saturated",
    "psf_shape",
    "psf_cut",
    "psf_channel_widths",
    "psf_channel_fluxes",
    "psf_unlike_source",
    "one_psf_for_channels",
    "psf_not_scaled",
    "no_star_flux",
    # Numbers that fit another unit better
    "pixscale_unit",
    "radius_unit",
    "separation_unit",
    "contrast_unit",
    "threshold_unit",
    "transmission_unit",
    "proper_motion_unit",
    # An instrument's folder
    "several_epochs",
    "wcs_disagrees",
    "centre_not_measured",
    "centre_not_used",
    "north_not_known",
    "rotation_twice",
    "reader_not_used",
    "transmission_not_known",
    # The search
    "not_a_point_source",
    "could_be_speckles",
    "extended_light",
    "source_in_reference",
    "companion_lost",
    "negative_peak",
    "null_check_fails",
    "no_null_check",
    # Measurements
    "transmission_too_short",
    "outside_region",
    "no_signal_model",
    "flux_not_significant",
    "no_photometry",
    "no_limit",
    "source_on_ring",
    "no_score",
    "two_stage_score",
    # Several epochs
    "different_stars",
    "missing_in_epoch",
    "epoch_depths_differ",
    "too_many_sources",
)
_REPAIRS = (
    # The frames
    "blank_frames",
    "missing_values",
    "dead_pixels",
    "masked_pixels",
    "saturated_pixels",
    "cosmic_ray",
    "frames_aligned",
    "frames_scaled",
    "frames_blurred",
    "mean_norm",
    "frames_left_out",
    "files_left_out",
    "star_located",
    "artefacts_rejected",
    # The PSF
    "psf_missing_pixels",
    "psf_bad_pixels",
    "psf_background",
    "psf_frames_aligned",
    "psf_frames_left_out",
    # References and channels
    "reference_copies",
    "reference_unlike",
    "reference_cleaned",
    "reference_moved",
    "reference_resized",
    "reference_resampled",
    "channel_left_out",
    "channels_aligned",
    "speckle_scale",
    # Conditions, checkpoints and epochs
    "condition_gaps",
    "condition_conflict",
    "condition_source_skipped",
    "checkpoint_damaged",
    "epochs_correlated",
)
_INFORMATION = (
    "instrument_fact",
    "positions_assumed",
    "best_candidates_only",
    "search_values",
    "vanilla_estimate",
    "reference_not_used",
    "constant_condition",
    "rough_frame_times",
    "earlier_reply",
    "checkpoint_discarded",
    "not_resumable",
    "uncoded",
)
LEVELS: dict[str, Level] = {
    **dict.fromkeys(_DOUBTS, "doubt"),
    **dict.fromkeys(_REPAIRS, "repair"),
    **dict.fromkeys(_INFORMATION, "info"),
}

# A wrong geometry smears every source, and a wrong PSF leaves rings and holes round each.
_GEOMETRY = ("off_centre", "angle_sign", "angle_unit")
_PSF = ("psf_saturated", "psf_shape", "psf_cut", "psf_channel_widths")
#: For a symptom, the codes of what can cause it. Once a run has named a cause, it keeps quiet about
#: the symptoms, which come back in the next run if they have a cause of their own. A code that
#: lists itself is given once, however many steps of a run meet it.
CAUSES: dict[str, tuple[str, ...]] = {
    # The target and its references share a detector and a mask.
    "dead_pixels": ("dead_pixels",),
    "masked_pixels": ("masked_pixels",),
    "saturated_pixels": ("saturated_pixels",),
    "angle_sign": (*_GEOMETRY,),
    "psf_cut": ("psf_cut",),
    "psf_channel_widths": _PSF,
    "psf_channel_fluxes": (*_PSF, "one_psf_for_channels"),
    "psf_unlike_source": (*_GEOMETRY, *_PSF, "psf_unlike_source"),
    "radius_unit": ("pixscale_unit",),
    "separation_unit": ("pixscale_unit",),
    "transmission_unit": ("pixscale_unit", "transmission_unit"),
    "transmission_not_known": ("transmission_unit", "transmission_not_known"),
    "transmission_too_short": ("transmission_unit", "transmission_too_short"),
    "no_limit": ("threshold_unit", "contrast_unit", "separation_unit", "transmission_unit"),
    "source_on_ring": (*_GEOMETRY, "threshold_unit", "separation_unit"),
    "extended_light": (*_GEOMETRY, *_PSF),
    "not_a_point_source": (*_GEOMETRY, *_PSF, "extended_light", "not_a_point_source"),
    "could_be_speckles": _GEOMETRY,
    "source_in_reference": ("source_in_reference",),
    "companion_lost": _GEOMETRY,
    "negative_peak": (*_GEOMETRY, *_PSF, "source_in_reference"),
    "null_check_fails": (*_GEOMETRY, *_PSF, "extended_light", "source_in_reference"),
}
