"""PynPoint module for stage 2."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..core.checks import Scalar
from ..core.notices import pass_on
from ..core.types import Array
from ..parallel.execution import with_own_checkpoint
from ..parallel.resources import require_disk
from ..two_stage.stage2 import Stage2Result, run_stage2
from .base import HSRModule
from .calibration import Calibration
from .ports import attribute
from .product import read_products
from .sources import read_positions


class HSRStage2Module(HSRModule):
    """Select the planets' arcs in a product of stage 1, and make the signal estimate."""

    def __init__(
        self,
        name_in: str,
        hsr_in_tag: str,
        res_mean_tag: str,
        *,
        res_stack_tag: str | None = None,
        hypothesis_out_tag: str | None = None,
        match_out_tag: str | None = None,
        polar_out_tag: str | None = None,
        correlation_out_tag: str | None = None,
        mask_out_tag: str | None = None,
        mask_in_tag: str | None = None,
        candidates_in_tag: str | None = None,
        extra_rot: Scalar | None = None,
        cluster: Any = None,
    ) -> None:
        """Set up stage 2. A tag left at None is not written.

        Of a 4D tag's product, every output has a further first axis of channels.

        Parameters
        ----------
        name_in : str
            Unique name of the module.
        hsr_in_tag : str
            The product of `HSRStage1Module`.
        res_mean_tag : str
            (1, y, x) signal estimate in input units, 0 outside the region. Its score is no
            evidence of a planet; `HSRDetectionModule` gives that.
        res_stack_tag : str
            (frames, y, x) chosen residuals before derotation, with PARANG.
        hypothesis_out_tag : str
            (1, y, x) frame index of the best signal time, NaN where there is none.
        match_out_tag : str
            (1, y, x) match fraction.
        polar_out_tag, correlation_out_tag : str
            (1, separation, angle) weighted match fraction, and its correlation with an arc.
        mask_out_tag : str
            (1, y, x) selection mask of 0 and 1.
        mask_in_tag : str
            A selection mask of your own, in place of the automatic one.
        candidates_in_tag : str
            The candidates of `HSRDetectionModule`, whose paths are selected instead.
        extra_rot : float
            Further rotation of the estimate, in degrees. None: that of the candidates, or 0.
        cluster : Client or str
            A ``dask.distributed`` client or scheduler address to work on.

        Examples
        --------
        >>> module = hsr.HSRStage2Module("stage2", "hsr", "estimate", candidates_in_tag="found")
        """
        super().__init__(name_in, cluster)
        if mask_in_tag is not None and candidates_in_tag is not None:
            raise ValueError("Give either mask_in_tag or candidates_in_tag, not both.")
        self._product = self._input(hsr_in_tag)
        self._mask = self._optional_input(mask_in_tag)
        self._candidates = self._optional_input(candidates_in_tag)
        self._estimate, self._stack = self._output(res_mean_tag), self._output(res_stack_tag)
        self._maps = {
            "hypothesis": self._output(hypothesis_out_tag),
            "match_fraction": self._output(match_out_tag),
            "polar": self._output(polar_out_tag),
            "correlation": self._output(correlation_out_tag),
            "mask": self._output(mask_out_tag),
        }
        self._calibration = Calibration.checked(extra_rot=extra_rot)

    def _process(self) -> None:
        execution, positions = self._execution(), None
        extra_rot = self._calibration.rotation(self._candidates)
        if self._candidates is not None:
            positions = read_positions(self._candidates, extra_rot)
        mask = None if self._mask is None else self._mask.get_all()
        results: list[Stage2Result | None] = []
        for k, stage1 in enumerate(read_products(self._product)):
            if stage1 is None:
                results.append(None)
                continue
            if self._stack is not None:
                size = 4.0 * len(stage1.parang) * stage1.region.size * (k + 1)
                require_disk(size, self._working_folder(), "The stack")
            pass_on(stage1.notices)
            own = with_own_checkpoint(execution, f"channel-{k}")
            chosen: dict[str, Any] = {"mask": mask, "positions": positions}
            results.append(run_stage2(stage1, extra_rot=extra_rot, execution=own, **chosen))
            attributes = {"HSR_ARGS": stage1.settings, "HSR_FWHM": stage1.fwhm}
        self._store(results, attributes | {"HSR_EXTRA_ROT": extra_rot}, min(execution.block, 1000))

    def _store(
        self, results: list[Stage2Result | None], attributes: dict[str, Any], step: int
    ) -> None:
        """Write each output, with a first axis of channels if the product has them."""
        done = [result for result in results if result is not None]
        n_selected = sum(int(result.mask.sum()) for result in done)
        history = f"{n_selected} pixels selected" if n_selected else "vanilla estimate"
        print(history if n_selected else "No planet selected: this is the vanilla estimate.")
        spectral = attribute(self._product, "HSR_FORMAT") > 1
        attributes = attributes | {"HSR_FORMAT": 2 if spectral else 1}

        def rows(part: Callable[[Stage2Result], Array]) -> Iterator[Array]:
            for result in results:
                images = np.full_like(part(done[0]), np.nan) if result is None else part(result)
                yield images[None] if spectral else images

        def image(name: str) -> Iterator[Array]:
            return rows(lambda result: getattr(result, name).astype(float)[None])

        biased = attributes | {"HSR_TWO_STAGE": int(n_selected > 0)}
        self._write(self._estimate, image("estimate"), self._product, history, biased)
        starts = range(0, done[0].residuals.shape[1], step)
        blocks = (done[0].residual_stack(slice(i, i + step)) for i in starts)
        stack = rows(Stage2Result.residual_stack) if spectral else blocks
        self._write(self._stack, stack, self._product, history, biased)
        for name, port in self._maps.items():
            self._write(port, image(name), self._product, history, attributes)
