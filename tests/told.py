"""What the product told, by the codes of its notices and never by their words."""

import warnings
from contextlib import contextmanager

from pynpoint_hsr import HSRWarning
from pynpoint_hsr.core.codes import LEVELS
from pynpoint_hsr.core.notices import recording


def codes(result):
    """Return the code of each notice of a result, or of a list of notices."""
    return [notice.code for notice in getattr(result, "notices", result)]


def doubts(result):
    """Return the codes of the notices that say that the result may be wrong."""
    return [code for code in codes(result) if LEVELS[code] == "doubt"]


def told(result, code):
    """Return the notices of one code, which must exist: a typo cannot pass for silence."""
    assert code in LEVELS
    return [notice for notice in getattr(result, "notices", result) if notice.code == code]


@contextmanager
def gives(code):
    """Expect a notice meanwhile, as a warning if and only if it is a doubt. Yields all notices."""
    with warnings.catch_warnings(record=True) as caught, recording() as notices:
        warnings.simplefilter("always")
        yield notices
    warned = [one.message.notice for one in caught if one.category is HSRWarning]
    assert told(notices, code), f"No {code} among {codes(notices)}"
    assert bool(told(warned, code)) == (LEVELS[code] == "doubt")
