"""``pynpoint-hsr combine``: from the folders that ``reduce`` wrote to one report of all epochs."""

import argparse
import shlex
import sys
from collections.abc import Sequence

import numpy as np

from ..epochs.combine import combine
from ..epochs.epoch import labelled
from ..epochs.host import Host
from ..epochs.result import Combination
from ..epochs.stored import read_epoch
from ..io.dates import as_date
from ..parallel.execution import Execution
from ..report.epochs import (
    EPOCH_RESULTS,
    astrometry_note,
    brightness,
    judge_epochs,
    require_free_for_epochs,
    write_combination,
)
from ..report.folder import is_unfinished, output_folder
from .console import PROGRAM, plain, say, say_cautions, tidy_warnings


def run_combine(arguments: argparse.Namespace, words: Sequence[str]) -> None:
    """Combine the epochs. ``words`` is the command line, for the record."""
    require_free_for_epochs(arguments.output, arguments.overwrite)
    for path in arguments.results:
        if is_unfinished(path if path.is_dir() else path.parent):
            raise ValueError(f"The run that wrote {path} was cut short. Give its command again.")
    with tidy_warnings():
        star = (getattr(arguments, name) for name in Host.__dataclass_fields__)
        given = {"center_error": arguments.center_error, "north_error": arguments.north_error}
        given |= {"epoch": arguments.epochs, "filter": arguments.filters}
        epochs = labelled([read_epoch(path) for path in arguments.results], **given)
        for epoch in epochs:
            say(f"{epoch.name}: {as_date(epoch.date)} {epoch.band}".strip())
        cores = {} if arguments.cpu is None else {"cpus": arguments.cpu}
        execution = Execution(progress=sys.stderr.isatty(), **cores)
        with output_folder(arguments.output) as folder:
            # Another run may have finished meanwhile.
            require_free_for_epochs(arguments.output, arguments.overwrite)
            found = combine(epochs, list(star), arguments.false_alarm, arguments.roi, execution)
            write_combination(folder.staging, found, shlex.join([PROGRAM, *words]))
            for line in folder.publish(EPOCH_RESULTS):
                say(line)
    _summarise(found)
    say(f"Report: {arguments.output / 'report.html'}")


def _summarise(found: Combination) -> None:
    verdict = judge_epochs(found)
    say()
    say(verdict.headline)
    for number, one in enumerate(found.sources, 1):
        k = np.nanargmax(one.epoch_sigma)
        say(
            f"  #{number}: {one.separation[k]:.3f} arcsec, {one.angle[k]:.1f} deg on "
            f"{as_date(found.epochs[k])}, {one.sigma:.1f} sigma, {brightness(one.contrasts)}: "
            f"{one.verdict}"
        )
    if found.sources:
        say(astrometry_note(found))
    say_cautions(verdict.doubts)
    for fact in verdict.facts:
        say(plain(fact))
