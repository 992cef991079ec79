"""Tables of wavelengths and of spectra."""

import numpy as np
import pytest

from pynpoint_hsr.io.spectral_files import read_spectra, read_wavelengths


@pytest.mark.parametrize("read", [read_wavelengths, lambda path: read_spectra(path, np.ones(3))])
def test_a_missing_wavelength_is_named_by_its_line(read, tmp_path):
    (tmp_path / "a.csv").write_text("wavelength,red\n1.1,0.25\nn/a,0.5\n1.3,0.75\n")
    with pytest.raises(ValueError, match="line 3, column 'wavelength'"):
        read(tmp_path / "a.csv")
