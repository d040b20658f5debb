"""A capture through the pipeline into a point file."""

import collections
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.captures.capture import Capture
from fmcw_lidar_ros.formats.point_files import PointWriter
from fmcw_lidar_ros.perception.cloud import to_cloud
from fmcw_lidar_ros.perception.pipeline import Pipeline
from fmcw_lidar_ros.perception.scan import Scan

# Large frames spread the cost of a call; the slow methods get small ones, so that the bar moves.
_FRAME_BYTES = {"iff": 16 << 20}
_SLOW_FRAME_BYTES = 1 << 18
_MAX_UNWRITTEN_SCANS = 4


def write_points(
    capture: Capture,
    pipeline: Pipeline,
    config: Config,
    writer: PointWriter,
    show_progress: Callable[[float], object],
) -> None:
    """Write in a second thread while the next scan is estimated. Ctrl-C cannot tear a write."""

    def scans() -> Iterator[Scan]:
        for frame in capture.frames(_FRAME_BYTES.get(config.estimator.method, _SLOW_FRAME_BYTES)):
            yield from pipeline.add(frame)
            show_progress(capture.progress)
        yield from pipeline.flush()
        show_progress(1.0)

    def write(scan: Scan, before: Future[None] | None) -> None:
        if before:
            before.result()  # After a failure, nothing more is written.
        writer.write(to_cloud(scan, config.outputs.cloud), scan.number, scan.stamp_ns)

    unwritten: collections.deque[Future[None]] = collections.deque()
    with ThreadPoolExecutor(1) as thread:
        for scan in scans():
            unwritten.append(thread.submit(write, scan, unwritten[-1] if unwritten else None))
            if len(unwritten) > _MAX_UNWRITTEN_SCANS:
                unwritten.popleft().result()
        for write_out in unwritten:
            write_out.result()
