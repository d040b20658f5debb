"""A capture through the pipeline into a point file, or into a table of its beams."""

import collections
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.estimation.returns import to_returns
from fmcw_lidar_ros.formats.captures.capture import Capture
from fmcw_lidar_ros.formats.point_files import PointWriter, to_rows
from fmcw_lidar_ros.perception.body import mask_body
from fmcw_lidar_ros.perception.cloud import to_cloud
from fmcw_lidar_ros.perception.pipeline import Pipeline
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.sensor.frame import Frame

# Large frames spread the cost of a call; the slow methods get small ones, so that the bar moves.
_FRAME_BYTES, _SLOW_FRAME_BYTES = 16 << 20, 1 << 18
_MAX_UNWRITTEN_SCANS = 4


def write_points(
    capture: Capture,
    pipeline: Pipeline,
    config: Config,
    writer: PointWriter,
    show_progress: Callable[[float], object],
) -> None:
    """Estimate all of `capture` by `pipeline`, and give each scan's cloud to `writer`.

    A second thread writes while the next scan is estimated, so Ctrl-C cannot tear a write.
    `show_progress` is given the share of the capture that is done.
    """

    def scans() -> Iterator[Scan]:
        for frame in capture.frames(_frame_bytes(config)):
            yield from pipeline.add(frame)
            show_progress(capture.progress)
        yield from pipeline.flush()
        show_progress(1.0)

    def write(scan: Scan, before: Future[None] | None) -> None:
        if before:
            before.result()  # After a failure, nothing more is written.
        scan = mask_body(scan, config.outputs, config.estimator.min_range)
        writer.write(to_cloud(scan, config.outputs.cloud), scan.number, scan.stamp_ns)

    unwritten: collections.deque[Future[None]] = collections.deque()
    with ThreadPoolExecutor(1) as thread:
        for scan in scans():
            unwritten.append(thread.submit(write, scan, unwritten[-1] if unwritten else None))
            if len(unwritten) > _MAX_UNWRITTEN_SCANS:
                unwritten.popleft().result()
        for write_out in unwritten:
            write_out.result()


def write_table(
    capture: Capture,
    pipeline: Pipeline,
    config: Config,
    add_rows: Callable[[NDArray[Any]], None],
    show_progress: Callable[[float], object],
) -> None:
    """Estimate all of `capture` by `pipeline`, and give `add_rows` the table of its beams.

    Beams are estimated many at a time, whichever scans they belong to. `show_progress` is given the
    share of the capture that is done.
    """
    size = _frame_bytes(config)
    counters, origin_ns = pipeline.counters, None
    for frames in _batches(capture.frames(size), size):
        description = frames[0].description
        origin_ns = frames[0].stamp_ns if origin_ns is None else origin_ns
        samples = np.concatenate([frame.samples for frame in frames])
        references = [frame.reference for frame in frames if frame.reference is not None]
        reference = np.concatenate(references) if references else None
        fit = pipeline.prepare(description).fit(samples, reference, None, None)
        returns = to_returns(description.sensor, config.estimator, fit)
        time = np.concatenate(
            [f.time.astype(float) + (f.stamp_ns - origin_ns) / 1e9 for f in frames]
        )
        beam = counters.beams + np.arange(len(time))
        if capture.namespace is None:  # Outside a bag, beams keep their numbers past a loss.
            per_scan = description.scan.beams
            beam = np.concatenate([f.scan * per_scan + f.beam.astype(int) for f in frames])
        add_rows(to_rows(beam, time, returns))
        pipeline.count(description.sensor, returns)
        show_progress(capture.progress)
    show_progress(1.0)


def _frame_bytes(config: Config) -> int:
    return _FRAME_BYTES if config.estimator.method == "iff" else _SLOW_FRAME_BYTES


def _batches(frames: Iterator[Frame], size: int) -> Iterator[list[Frame]]:
    """Frames of one sensor and one length of beam, up to about `size` bytes at a time."""
    batch: list[Frame] = []
    held = 0
    for frame in frames:
        if batch and (
            held >= size
            or frame.description is not batch[0].description
            or frame.samples.shape[1:] != batch[0].samples.shape[1:]
        ):
            yield batch
            batch, held = [], 0
        batch.append(frame)
        held += frame.samples.nbytes
    if batch:
        yield batch
