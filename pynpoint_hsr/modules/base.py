"""What all of our PynPoint modules share: ports, PynPoint's settings and checkpoints."""

import shutil
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import joblib
from pynpoint.core.dataio import InputPort, Port
from pynpoint.core.processing import ProcessingModule
from typeguard import typechecked

from ..core.notices import Notice, recording
from ..core.types import Array
from ..io.stored_notices import notice_attributes
from ..parallel.execution import Execution
from ..parallel.threads import one_blas_thread
from .calibration import Calibration
from .dataset_ports import DatasetPorts
from .ports import stored
from .runs import SOURCES, require_whole, source_runs
from .writing import Draft, ResultPort, inherited, maker_attributes, replacing


class HSRModule(ProcessingModule):
    """Base of our processing modules. A subclass adds its ports and implements `_process`."""

    _draft: Draft

    @typechecked
    def __init__(self, name_in: str, cluster: Any = None) -> None:
        super().__init__(name_in)
        self._cluster = cluster
        self._notices: list[Notice] = []

    def run(self) -> None:
        """Run the module. Its earlier tags are replaced together, once all new ones are written."""
        # A port that another module's close_port() cut off still takes itself for open. Closing and
        # reopening the file would mend that too, but can lose its lock to a job being submitted.
        for port in self._ports():
            port._m_data_base_active = False
        try:
            for port in self._m_input_ports.values():
                require_whole(stored(port))
            with (
                replacing(list(self._m_output_ports.values())) as self._draft,
                one_blas_thread(),
                recording() as self._notices,
            ):
                self._process()
            shutil.rmtree(self._checkpoint_folder(), ignore_errors=True)
            with suppress(OSError):
                self._checkpoint_folder().parent.rmdir()
        finally:
            for port in self._ports():
                port.close_port()

    @abstractmethod
    def _process(self) -> None:
        """Read, compute and write."""

    @typechecked
    def _input(self, tag: str) -> InputPort:
        self._check_tag(tag, self._m_output_ports)
        return self._m_input_ports.get(tag) or self.add_input_port(tag)

    def _optional_input(self, tag: str | None) -> InputPort | None:
        return None if tag is None else self._input(tag)

    def _add_dataset(
        self,
        image_tag: str,
        psf_tag: str,
        obscon_tag: str | None,
        reference_tags: str | Sequence[str] | None = None,
        **facts: Any,
    ) -> DatasetPorts:
        """Add the ports of a `Dataset`, whose other keywords follow."""
        tags = [reference_tags] if isinstance(reference_tags, str) else reference_tags or []
        own = self._input(image_tag), self._input(psf_tag), self._optional_input(obscon_tag)
        return DatasetPorts(*own, [self._input(tag) for tag in tags], Calibration.checked(**facts))

    @typechecked
    def _output(self, tag: str | None) -> ResultPort | None:
        if tag is None:
            return None
        self._check_tag(tag, [*self._m_input_ports, *self._m_output_ports])
        port = self._m_output_ports[tag] = ResultPort(tag)
        return port

    def _working_folder(self) -> Path:
        return Path(self._m_data_base._m_location).parent

    def _execution(self) -> Execution:
        """Return PynPoint's CPU and MEMORY settings, where 0 means all, and our checkpoint."""
        return Execution(
            cpus=self._m_config_port.get_attribute("CPU") or joblib.cpu_count(),
            block=self._m_config_port.get_attribute("MEMORY") or 1 << 31,
            cluster=self._cluster,
            checkpoint=self._checkpoint_folder(),
            progress=True,
        )

    def _write(
        self,
        port: ResultPort | None,
        data: Array | Iterable[Array],
        source: InputPort,
        history: str,
        attributes: Mapping[str, Any] | None = None,
    ) -> None:
        """Write an array, or blocks of its rows, with the attributes of ``source``.

        The tag changes only when `_process` returns. Write the main result first: it names the run.

        In ``attributes``, a scalar or string is stored as a static attribute, a dict or tuple as
        static JSON text, and an array or list as a non-static one. None removes an attribute.
        FitsWritingModule cuts long text unless its name has at most 8 letters. The source's own
        ``HSR_`` attributes are not passed on.
        """
        if port is None:
            return
        self._draft.add_data(port.tag, data)
        own = {
            **maker_attributes(type(self).__name__, history),
            **notice_attributes(self._notices),
            SOURCES: source_runs(map(stored, self._m_input_ports.values())) or None,
            **(attributes or {}),
        }
        self._draft.add_attributes(port.tag, inherited(stored(source)) | own)

    def _checkpoint_folder(self) -> Path:
        tag = next(iter(self._m_output_ports), self.name)
        return self._working_folder() / "hsr_checkpoints" / f"tag-{quote(tag, safe='')}"

    def _ports(self) -> list[Port]:
        return [*self._m_input_ports.values(), *self._m_output_ports.values(), self._m_config_port]

    def _check_tag(self, tag: str, taken: Iterable[str]) -> None:
        if tag in taken:
            raise ValueError(
                f"The module '{self.name}' would overwrite the tag '{tag}', which it also reads or "
                "writes otherwise. Give each output a tag of its own."
            )
        for other in (*self._m_input_ports, *self._m_output_ports):
            if f"header_{other}" == tag or f"header_{tag}" == other:
                raise ValueError(
                    f"PynPoint keeps the attributes of '{min(tag, other, key=len)}' under "
                    f"'{max(tag, other, key=len)}', so the module '{self.name}' cannot use both "
                    "as tags. Give another name."
                )
        if not tag or "/" in tag:
            raise ValueError(f"PynPoint cannot read the tag '{tag}'. Give a name without '/'.")
