import numpy as np
import pytest

from pynpoint_hsr.io.transmission_files import read_transmission


def read(folder, text):
    (folder / "mask.csv").write_bytes(text.encode())
    return read_transmission(folder / "mask.csv")


@pytest.mark.parametrize(
    "text",
    [
        "0.1 0.25\n0.4 0.9\n",
        "separation,transmission\n0.1,0.25\n0.4,0.9\n",
        "transmission,separation\n0.25,0.1\n0.9,0.4\n",
        "throughput,x\n0.25,0.1\n0.9,0.4\n",
        "# T  r[arcsec]\n0.25 0.1\n0.9 0.4\n",
        "sep (mas),Throughput (%)\n100,25\n400,90\n",
        "sep_mas,throughput,throughput_err\n100,0.25,0.01\n400,0.9,0.02\n",
        "r [px],r [arcsec],transmission,remark\n8,0.1,0.25,steep\n32,0.4,0.9,\n",
        ",radius,transmission\n0,0.1,0.25\n1,0.4,0.9\n",
        "\ufeffSeparation;Transmission\r\n0,1;0,25\r\n0,4;0,9\r\n",
    ],
)
def test_the_columns_are_known_by_their_titles(text, tmp_path):
    np.testing.assert_allclose(read(tmp_path, text), [(0.1, 0.25), (0.4, 0.9)])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.1 0.25 0.3\n0.4 0.9 0.8\n", "which two columns"),
        ("sep,transmission H,transmission K\n0.1,0.25,0.3\n0.4,0.9,0.8\n", "which two columns"),
        ("sep [lambda/D],transmission\n1,0.25\n4,0.9\n", "Give arcsec or mas"),
        ("separation,transmission\n0.1,\n0.4,0.9\n0.5,1\n", "no value"),
    ],
)
def test_what_is_ambiguous_is_refused(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)
