"""Small files in the layouts that instruments and scripts save."""

import h5py
import numpy as np

from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.formats.captures.capture import open_capture

RATE, LENGTH = 200e6, 800
TIME = (np.arange(LENGTH) - 300) / RATE


def noise(*shape, seed=0):
    """Whole numbers, which every format holds exactly."""
    return np.random.default_rng(seed).integers(-999, 999, shape).astype(np.float64)


def bench_config(**keys):
    """Keys of `capture` and `sensor` go without their group."""
    roles = ("signal", "quadrature", "reference", "sync")
    named = {
        key if "." in key else f"{'capture' if key in roles else 'sensor'}.{key}": value
        for key, value in keys.items()
    }
    return load_config(None, {"sensor.sample_rate": RATE} | named)


def read_frames(path, **keys):
    return list(open_capture(path, bench_config(**keys)).frames())


def read_beams(path, part="samples", **keys):
    beams = np.concatenate([getattr(frame, part) for frame in read_frames(path, **keys)])
    return beams @ [1, 1j] if beams.ndim == 3 else beams


def rows(layout, *columns):
    return "".join(layout.format(*row) + "\n" for row in zip(*columns, strict=True))


def keysight(time, *channels, empty=(0, 0)):
    """As an InfiniiVision saves it. `empty` counts the rows without samples at each end."""
    cells = [[f"{value:+.10E}" for value in channel] for channel in channels]
    for column in cells:
        column[: empty[0]], column[len(time) - empty[1] :] = [""] * empty[0], [""] * empty[1]
    names = ",".join(str(number + 1) for number in range(len(channels)))
    header = f"x-axis,{names}\nsecond{',Volt' * len(channels)}\n"
    return header + rows("{:+.7E}" + ",{}" * len(channels), time, *cells)


def old_tektronix(time, values):
    side = [f"Record Length,{len(time):.6e}", f"Sample Interval,{time[1] - time[0]:.6e}"]
    side += ["Trigger Point,3.0e+02", ",", ",", ",", "Source,CH1", "Vertical Units,V", "Pt Fmt,Y"]
    side += [","] * (len(time) - len(side))
    return rows("{},,{:17.12f},{:10.5f},", side, time, values)


def save_mat73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            value = np.atleast_2d(value).T
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            file.create_dataset(name, data=value, compression="gzip")
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
