"""Settings of the process itself, for a stream of large messages."""

import contextlib
import ctypes
import os
import sys

from fmcw_lidar_ros.ros.launch.processes import own_segments

_ROOMY_SEGMENT = 16 << 20  # Fast DDS's default is half a megabyte.


def tune_process() -> None:
    """Suit the allocator and the interpreter to a stream of 1 MB messages."""
    # By default glibc gives each such buffer back to the kernel, and faults the next one in.
    trim_threshold, mmap_threshold, arena_max = -1, -3, -8  # From malloc.h.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(mmap_threshold, 16 << 20)
        mallopt(trim_threshold, 64 << 20)
        mallopt(arena_max, 1)
    sys.setswitchinterval(0.001)  # The default of 5 ms is longer than between two messages.


def give_back_memory() -> None:
    """Return what a backlog took. glibc keeps all that lies below its last block in use."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))


def use_batch_scheduling() -> None:
    """Let a woken thread wait for the running one to pause, unless the user chose a policy.

    Otherwise every 64 kB fragment of a message interrupts the work on the one before. But DDS
    needs room for the fragments that wait, or it loses them; so call this once it has started.
    """
    with contextlib.suppress(AttributeError, OSError):
        if os.sched_getscheduler(0) == os.SCHED_OTHER and _shared_segment() >= _ROOMY_SEGMENT:
            for thread in os.listdir("/proc/self/task"):
                with contextlib.suppress(ProcessLookupError):
                    os.sched_setscheduler(int(thread), os.SCHED_BATCH, os.sched_param(0))


def _shared_segment() -> int:
    """The bytes of shared memory that Fast DDS sends through; 0 if it is not in use."""
    return max((segment.stat().st_size for segment in own_segments(os.getpid())), default=0)
