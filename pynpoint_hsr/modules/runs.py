"""Tell which run of a module a tag is of, and refuse tags that would mix two.

A run is named by a checksum of its main result, so a rerun that changes nothing makes no tag stale.
"""

import json
from collections.abc import Iterable

from ..core.notices import Refusal
from ..io.database import StoredTag

#: The run's name. PynPoint keeps the non-static attributes apart, so they have a copy of their own.
RUN = "HSR_RUN"
RUN_OF_ARRAYS = "HSR_RUNS"
#: The run of each input that one of our modules wrote.
SOURCES = "HSR_FROM"


def source_runs(tags: Iterable[StoredTag]) -> dict[str, str | None]:
    """Return the run of each tag that is ours. It is None for those of early releases."""
    return {tag.name: tag.get(RUN) for tag in tags if tag.get("HSR_FORMAT")}


def require_whole(tag: StoredTag) -> None:
    """Refuse a tag whose data are of one run, and whose non-static attributes are of another."""
    run, of_arrays = tag.get(RUN), tag.texts(RUN_OF_ARRAYS)
    if run and of_arrays and run not in of_arrays:
        raise Refusal(
            "mixed_runs",
            f"The tag '{tag.name}' has the data of one run and attributes of another, as after a "
            "module that was killed. Run the module that writes it again.",
        )


def require_one_run(tags: Iterable[StoredTag]) -> None:
    """Refuse tags that one run of a module should have written together, and did not."""
    runs = source_runs(tags)
    if len(set(runs.values())) > 1:
        raise Refusal(
            "mixed_runs",
            f"The tags {', '.join(map(repr, runs))} are not all of the same run. Run their module "
            "again with all of them as outputs, or leave out those of an earlier run.",
        )


def require_made_from(tag: StoredTag, source: StoredTag) -> None:
    """Refuse a tag that was made from an earlier content of another."""
    used = json.loads(tag.get(SOURCES) or "{}")
    if source.name in used and used[source.name] != source.get(RUN):
        raise Refusal(
            "stale_tag",
            f"The tag '{tag.name}' was made from '{source.name}', which has been replaced since. "
            f"Run the module that writes '{tag.name}' again, or leave that tag out.",
        )
