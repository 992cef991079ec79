"""Which files of an output folder a run wrote, so that the next one replaces no others."""

import hashlib
import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

#: The manifest of ``reduce`` and ``combine``.
MANIFEST = ".pynpoint-hsr.json"

# Folders of early releases have no manifest. This is how each of their results begins. The words
# are frozen with those releases.
_FITS = rb"SIMPLE .*CREATOR = 'pynpoint-hsr'"
_IMAGE = _FITS + rb".*CONTENT = '"
_RELEASED = {
    "significance.fits": _IMAGE + rb"(Significance in|The best orbit)",
    "null_check.fits": _IMAGE + rb"Significance of the null",
    "flux_map.fits": _IMAGE + rb"A point source",
    "hsr.fits": _IMAGE + rb"HSR signal",
    "pca.fits": _IMAGE + rb"PCA signal",
    "limit_map.fits": _IMAGE + rb"Detection limit",
    "disk.fits": _IMAGE + rb"The sky as",
    "disk_deconvolved.fits": _IMAGE + rb"The sky before",
    "disk_error.fits": _IMAGE + rb"1-sigma error",
    "disk_null.fits": _IMAGE + rb"What the noise",
    "spectra.fits": _FITS,
    "candidates.csv": rb"separation,angle,sigma,contrast,sep|candidate,sigma,false_alarm,odds",
    "verdicts.csv": rb"candidate,separation,angle,sigma,verdict",
    "astrometry.csv": rb"epoch,object,quant1,[^\n]*,errors_leave_out",
    "contrast_curves.csv": rb"method,separation,contrast,variance|filter,separation,contrast,sigma",
    "contrast_95.csv": rb"separation,(contrast|flux_ujy)",
    "spectra.csv": rb"candidate,wavelength,flux_ratio,error",
    "spectrum.txt": rb"(#[^\n]*\n)?# Wavelength \(um\), flux and error \(W m-2 um-1\)",
    "report.html": rb'.*<meta name="hsr-format"',
}
_OPENING_BYTES = 1 << 14


@dataclass(frozen=True)
class Manifest:
    """The SHA-256 digests that each result may have.

    While a run moves its results into place, it is not ``whole``, and has those of both runs.
    """

    digests: dict[str, list[str]]
    whole: bool = True

    @classmethod
    def read(cls, path: Path, names: Iterable[str] = ()) -> "Manifest | None":
        """Return the manifest, or None if there is none that can be read."""
        try:
            record = json.loads(path.read_bytes())
            known = record["sha256"]
            # Format 1, which only the demo wrote, has one list for all of its files.
            digests = dict.fromkeys(names, known) if record["format"] == 1 else dict(known)
            return cls({k: list(v) for k, v in digests.items()}, record.get("whole", True))
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def write(self, path: Path) -> None:
        """Store the manifest."""
        path.write_text(json.dumps({"format": 2, "whole": self.whole, "sha256": self.digests}))

    def lists(self, path: Path) -> bool:
        """Tell whether a file is just as a run wrote it."""
        known = self.digests.get(path.name)
        return known is not None and _is_plain_file(path) and digest(path) in known


def digest(path: Path) -> str:
    """Return a file's SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_early_result(path: Path) -> bool:
    """Tell whether a file begins as an early release's result of that name. It may be edited."""
    if not _is_plain_file(path):
        return False
    if path.name.startswith("covariance_"):  # It holds numbers alone, so its spectrum must tell.
        return is_early_result(path.with_name(path.name.replace("covariance", "spectrum")))
    opening = _RELEASED.get(re.sub(r"_\d+\.txt", ".txt", path.name))
    with path.open("rb") as file:
        return bool(opening and re.match(opening, file.read(_OPENING_BYTES), re.DOTALL))


def _is_plain_file(path: Path) -> bool:
    return path.is_file() and not path.is_symlink()
