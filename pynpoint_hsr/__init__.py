"""Half-sibling regression for high-contrast imaging, as PynPoint modules and on plain arrays.

The names here and in `pynpoint_hsr.plots` are the public interface; all else may change. They load
on first use, so that the array functions and cluster workers need neither PynPoint nor OpenCV.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api.angle_files import read_angles as read_angles
    from .api.checks import HSRWarning as HSRWarning
    from .api.conditions import Conditions as Conditions
    from .api.conditions import interpolate_conditions as interpolate_conditions
    from .api.conditions import read_conditions as read_conditions
    from .api.contrast import ContrastCurve as ContrastCurve
    from .api.contrast import compute_contrast_curve as compute_contrast_curve
    from .api.detection import Candidate as Candidate
    from .api.detection import Detection as Detection
    from .api.detection import detect_planets as detect_planets
    from .api.diagnostics import cluster_map as cluster_map
    from .api.diagnostics import coefficient_map as coefficient_map
    from .api.diagnostics import correlation_map as correlation_map
    from .api.execution import Execution as Execution
    from .api.fpf import FPFResult as FPFResult
    from .api.fpf import score_fpf as score_fpf
    from .api.injection import inject_planet as inject_planet
    from .api.photometry import Photometry as Photometry
    from .api.photometry import measure_photometry as measure_photometry
    from .api.settings import Settings as Settings
    from .api.simulate import Simulation as Simulation
    from .api.simulate import simulate_sequence as simulate_sequence
    from .api.simulated_files import write_naco_files as write_naco_files
    from .api.stage1 import Stage1Result as Stage1Result
    from .api.stage1 import run_stage1 as run_stage1
    from .api.stage2 import Stage2Result as Stage2Result
    from .api.stage2 import run_stage2 as run_stage2
    from .modules.contrast import HSRContrastCurveModule as HSRContrastCurveModule
    from .modules.detection import HSRDetectionModule as HSRDetectionModule
    from .modules.diagnostics import HSRDiagnosticsModule as HSRDiagnosticsModule
    from .modules.fpf import FPFModule as FPFModule
    from .modules.obscon import ObsConInterpolationModule as ObsConInterpolationModule
    from .modules.obscon import load_conditions as load_conditions
    from .modules.photometry import HSRPhotometryModule as HSRPhotometryModule
    from .modules.report import HSRReportModule as HSRReportModule
    from .modules.stage1 import HSRStage1Module as HSRStage1Module
    from .modules.stage2 import HSRStage2Module as HSRStage2Module

_HOMES = {
    "read_angles": ".api.angle_files",
    "HSRWarning": ".api.checks",
    "Conditions": ".api.conditions",
    "interpolate_conditions": ".api.conditions",
    "read_conditions": ".api.conditions",
    "ContrastCurve": ".api.contrast",
    "compute_contrast_curve": ".api.contrast",
    "Detection": ".api.detection",
    "detect_planets": ".api.detection",
    "Candidate": ".api.detection",
    "cluster_map": ".api.diagnostics",
    "coefficient_map": ".api.diagnostics",
    "correlation_map": ".api.diagnostics",
    "Execution": ".api.execution",
    "FPFResult": ".api.fpf",
    "score_fpf": ".api.fpf",
    "inject_planet": ".api.injection",
    "Photometry": ".api.photometry",
    "measure_photometry": ".api.photometry",
    "Settings": ".api.settings",
    "Simulation": ".api.simulate",
    "simulate_sequence": ".api.simulate",
    "write_naco_files": ".api.simulated_files",
    "Stage1Result": ".api.stage1",
    "run_stage1": ".api.stage1",
    "Stage2Result": ".api.stage2",
    "run_stage2": ".api.stage2",
    "HSRContrastCurveModule": ".modules.contrast",
    "HSRDetectionModule": ".modules.detection",
    "HSRDiagnosticsModule": ".modules.diagnostics",
    "FPFModule": ".modules.fpf",
    "ObsConInterpolationModule": ".modules.obscon",
    "load_conditions": ".modules.obscon",
    "HSRPhotometryModule": ".modules.photometry",
    "HSRReportModule": ".modules.report",
    "HSRStage1Module": ".modules.stage1",
    "HSRStage2Module": ".modules.stage2",
}
__all__ = sorted(_HOMES)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_HOMES[name], __name__), name)

    def __dir__() -> list[str]:
        return [*globals(), *__all__]
