"""The spectra of many rows, packed into one sequence of frames that is split into equal blocks.

Invalid frames separate the rows, as smoothing does not cross them. So every call has the same shape for
any number and length of rows, and only the last block is padded.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.analysis.spectrum import intervals
from jaxeeg.analysis.spectrum.frames import Grid
from jaxeeg.analysis.spectrum.model import RowFilters
from jaxeeg.core.scheduler import concatenate_trees
from jaxeeg.filters.predictor import Order, split_order
from jaxeeg.runtime.batches import map_over_devices, plan_batches
from jaxeeg.runtime.blocks import compute_valid_frames, extract_padded_block
from jaxeeg.runtime.coefficients import compute_coefficients
from jaxeeg.runtime.threads import iterate_with_progress
from jaxeeg.runtime.time_chunks import Coefficients
from jaxeeg.spectral.guided import WindowSizes, compute_guided_frames

BLOCK_FRAMES = 512
_ACCELERATOR_BATCH_SIZE, _MIN_ACCELERATOR_BLOCKS = 128, 16  # blocks per call; in total


class SpectrumBlock(NamedTuple):
    row: int
    frames: slice  # unpooled
    spectra: np.ndarray  # (frames, freqs), NaN where bad
    errors: np.ndarray | None  # the squares of `intervals.compute_errors`, if requested
    diverged: bool  # whether this row's filter diverged anywhere


class _Row(NamedTuple):
    tracked: Coefficients
    is_valid: np.ndarray


class _Block(NamedTuple):
    coefficients: np.ndarray
    samples: np.ndarray
    is_valid: np.ndarray
    squared_units: np.ndarray


class _PackedLayout(NamedTuple):
    """The positions of rows and blocks in the packed sequence. Lengths are in frames, except `stride`,
    `lead_in` and `context`.
    """

    signals: Sequence[np.ndarray]
    units: np.ndarray
    stride: int
    lead_in: int
    frames: int  # of a row
    period: int  # from one row's first frame to the next's
    size: int  # of a block, without its halos
    halo: int
    context: int  # samples that a frame needs on each side

    def get_block_starts(self) -> range:
        return range(0, (len(self.signals) - 1) * self.period + self.frames, self.size)

    def find_rows(self, start: int, stop: int) -> Iterator[tuple[int, slice, slice]]:
        """Yield each row that overlaps these packed frames, with the overlap as slices from the row's
        start and from `start`.
        """
        for row in range(
            max(start // self.period, 0), min(-(-stop // self.period), len(self.signals))
        ):
            origin = row * self.period
            if (low := max(start, origin)) < (high := min(stop, origin + self.frames)):
                yield row, slice(low - origin, high - origin), slice(low - start, high - start)

    def iterate_block_rows(
        self, tracked: Iterable[Coefficients]
    ) -> Iterator[tuple[int, dict[int, _Row]]]:
        """Yield each block's start and the rows that it needs. No other row is kept in memory."""
        pending_rows, loaded_rows = enumerate(tracked), dict[int, _Row]()
        for start in self.get_block_starts():
            required_rows = [
                overlap[0]
                for overlap in self.find_rows(start - self.halo, start + self.size + self.halo)
            ]
            while required_rows and required_rows[-1] not in loaded_rows:
                row, row_coefficients = next(pending_rows)
                is_valid = compute_valid_frames(self.signals[row][self.lead_in :], self.stride)
                loaded_rows[row] = _Row(
                    row_coefficients, np.pad(is_valid, (self.lead_in // self.stride, 0))
                )
            loaded_rows = {row: loaded_rows[row] for row in required_rows}
            yield start, dict(loaded_rows)

    def build_block(self, start: int, rows: dict[int, _Row], order: int) -> _Block:
        """Return the inputs of the block at frame `start`, including its halos."""
        start, frame_count = start - self.halo, self.size + 2 * self.halo
        block = _Block(
            np.zeros((frame_count, order), np.float32),
            np.full(frame_count * self.stride + 2 * self.context, np.nan, np.float32),
            np.zeros(frame_count, bool),
            np.ones(frame_count, np.float32),
        )
        for row, frames, block_frames in self.find_rows(start, start + frame_count):
            block.coefficients[block_frames] = rows[row].tracked.coefficients[frames]
            block.is_valid[block_frames], block.squared_units[block_frames] = (
                rows[row].is_valid[frames],
                self.units[row] ** 2,
            )
            destination = block.samples[
                block_frames.start * self.stride : block_frames.stop * self.stride
                + 2 * self.context
            ]
            first = frames.start * self.stride - self.context - self.lead_in
            values = extract_padded_block(
                [self.signals[row][self.lead_in :]], first, len(destination)
            )[0]
            np.copyto(destination, values / self.units[row], "same_kind", np.isfinite(values))
        return block


def iterate_spectrum_blocks(
    stage: str,
    signals: Sequence[np.ndarray],
    fs: float,
    model: RowFilters,
    grid: Grid,
    *,
    with_errors: bool = False,
    lead_in: int = 0,
) -> Iterator[SpectrumBlock]:
    """Yield every row's spectra in order, block by block. The values do not depend on the block size.

    The first `lead_in` samples only let the filter converge. Their frames are NaN.
    """
    stride, scales, filter = (
        grid.stride,
        model.get_spectrogram_scales(fs, grid.stride),
        model.filter,
    )
    order = sum(split_order(filter.order))
    halo = scales.halo // stride + with_errors * intervals.count_context_frames(scales, stride)
    frames, context = -(-len(signals[0]) // stride), scales.half_window + order
    period, size = frames + max(halo, context // stride + 1), max(BLOCK_FRAMES, 4 * halo)
    layout = _PackedLayout(
        signals, model.scales, stride, lead_in, frames, period, size, halo, context
    )
    batch_plan = plan_batches(
        len(layout.get_block_starts()), _ACCELERATOR_BATCH_SIZE, _MIN_ACCELERATOR_BLOCKS
    )
    # A block is already vectorised, so a CPU takes one per call.
    batch_plan = batch_plan if batch_plan.accelerator else batch_plan._replace(batch_size=1)
    weights = intervals.stack_band_weights(grid.freqs, grid.bands) if with_errors else None
    static = {
        "scales": scales,
        "stride": stride,
        "order": filter.order,
        "frequency_count": len(grid.freqs),
    }

    def run_batch(batch: list[tuple[int, dict[int, _Row]]]) -> list[SpectrumBlock]:
        blocks = concatenate_trees(
            jax.tree.map(lambda array: array[None], layout.build_block(*start_and_rows, order))
            for start_and_rows in batch
        )
        spectra, errors = batch_plan.call(
            _compute_block_spectra, weights, blocks, first=context, halo=halo, **static
        )
        return [
            SpectrumBlock(
                row,
                row_frames,
                spectra[batch_index, block_frames],
                None if errors is None else errors[batch_index, block_frames].astype(float) ** 2,
                rows[row].tracked.diverged,
            )
            for batch_index, (start, rows) in enumerate(batch)
            for row, row_frames, block_frames in layout.find_rows(start, start + size)
        ]

    pending_blocks = layout.iterate_block_rows(
        compute_coefficients(filter, signals, model.scales, stride, model.smooths)
    )
    batches = iter(lambda: list(itertools.islice(pending_blocks, batch_plan.batch_size)), [])
    batch_count = -(-len(layout.get_block_starts()) // batch_plan.batch_size)
    return itertools.chain.from_iterable(
        iterate_with_progress(stage, map_over_devices(batch_plan, run_batch, batches), batch_count)
    )


def _compute_block_spectra(
    weights: jax.Array | None,
    block: _Block,
    first: int,
    halo: int,
    scales: WindowSizes,
    stride: int,
    order: Order,
    frequency_count: int,
) -> tuple[jax.Array, jax.Array | None]:
    """Return a block's spectra (frames, frequency_count) without halos, and its band errors if there are
    `weights`.

    Single precision suffices, as the signal is whitened.
    """
    coefficients, samples, is_valid = (jnp.asarray(array)[None] for array in block[:3])
    power = compute_guided_frames(coefficients, samples, is_valid, first, scales, stride, order)[
        0, :, :frequency_count
    ]
    power, interior = power * block.squared_units[:, None], slice(halo, len(power) - halo)
    if weights is None:
        return power[interior], None
    return power[interior], intervals.compute_errors(power, jnp.asarray(weights), scales, stride)[
        interior
    ]
