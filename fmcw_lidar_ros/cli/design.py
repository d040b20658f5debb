"""fmcw-lidar design: how far and how well a sensor can measure, before it is built."""

import argparse
import dataclasses
import warnings
from pathlib import Path

import numpy as np

from fmcw_lidar_ros.config.config import Config, load_config
from fmcw_lidar_ros.estimation.bounds import (
    approximate_root_mean_mcrb,
    crb,
    ideal_beat_crb,
    mcrb,
    root_mean_mcrb,
)
from fmcw_lidar_ros.estimation.fringes.nominal import typical_beat
from fmcw_lidar_ros.estimation.measured_sweep import check_readable
from fmcw_lidar_ros.estimation.method import METHODS, EstimatorSettings, method_class, refusal
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.units import with_prefix
from fmcw_lidar_ros.plots.design_picture import draw_design, sweep_name
from fmcw_lidar_ros.plots.figures import (
    add_picture_arguments,
    picture_path,
)
from fmcw_lidar_ros.plots.progress import progress_bar
from fmcw_lidar_ros.sensor.ambiguity import (
    Space,
    nyquist_delay,
    separates_velocity,
    sweep_space,
    warn_if_ambiguous,
)
from fmcw_lidar_ros.sensor.noise import step_covariance
from fmcw_lidar_ros.sensor.sensor import (
    SPEED_OF_LIGHT,
    Sensor,
    range_per_delay,
    sample_times,
    sweep_of,
    to_delay,
    to_doppler,
    to_range,
)
from fmcw_lidar_ros.sensor.slips import warn_of_slips
from fmcw_lidar_ros.sensor.sweeps import NAMED_SWEEPS, Floats
from fmcw_lidar_ros.studies.link_range import FOUND_SHARE, link_range
from fmcw_lidar_ros.studies.tables import print_table

_PICTURE = "design.png"
# A bound costs about as much as a beam is long, so long beams get fewer ranges.
_SAMPLES_IN_ALL = 100_000
_RANGES = 4, 60  # The fewest and the most. More give smoother curves, but take longer.
_SAMPLES_IN_MEAN, _RANGES_IN_MEAN = 10 * _SAMPLES_IN_ALL, (16, 600)  # The same, for a mean MCRB.
_MIN_SNR_DB, _MAX_SNR_DB = -30, 90
_TABLE_ROWS = 7
_THRESHOLD_SNR = 3  # 5 dB, below which noise begins to wrap the phase steps.
# With a beat of 16 linewidths a real reference lost 0.1 dB to I and Q, and with 4 it lost 7 dB.
_MIN_LINEWIDTHS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", type=Path, help="ROS 2 parameter file (default: paper's sensor)"
    )
    parser.add_argument("--snr-db", type=float, default=20.0, help="per sample (default: 20)")
    parser.add_argument(
        "--reflectivity",
        type=float,
        nargs="+",
        default=[0.1],
        metavar="SHARE",
        help="give the range at which such a matte surface is found (default: 0.1)",
    )
    add_picture_arguments(parser, _PICTURE)


def run(args: argparse.Namespace) -> None:
    if not _MIN_SNR_DB <= args.snr_db <= _MAX_SNR_DB:
        raise InputError(f"--snr-db is {args.snr_db:g}, outside {_MIN_SNR_DB} to {_MAX_SNR_DB}")
    for share in args.reflectivity:
        if not 0 < share <= 1:
            raise InputError(f"--reflectivity is {share:g}, outside 0 to 1; write 10% as 0.1")
    config, snr = load_config(args.config), 10 ** (args.snr_db / 10)
    sensor, settings, path = config.sensor, config.estimator, picture_path(args, _PICTURE)
    warn_of_slips(sensor)
    near, far = _usable_ranges(sensor, settings)
    joint = separates_velocity(sensor)
    warn_if_ambiguous(sensor, (settings.max_range or np.inf) - near, distance_only=not joint)
    spaces = {m: method_class(m).space(sensor) for m in METHODS if not refusal(sensor, m)}
    _print_reach(sensor, spaces)
    _print_limits(sensor)
    # A reference takes out the phase noise. A real beat's phase is as noisy as I/Q at half the SNR.
    model = dataclasses.replace(sensor, linewidth=0.0) if sensor.reference_delay else sensor
    snr /= 2 if sensor.real_valued else 1
    count = int(np.clip(_SAMPLES_IN_ALL // sensor.samples_per_beam, *_RANGES))
    distances = _middles(near, far, count)
    # Rows of ranges, then the three bounds, then range and velocity.
    bounds = np.array([_bounds(model, distance, snr, joint) for distance in distances])
    _print_bounds(sensor, distances, bounds, args.snr_db)
    if joint:
        _print_means(model, near, far, snr)
    _print_notes(model, (near + far) / 2, snr)
    draw_design(sensor, spaces, distances, bounds, args.snr_db, path)
    _print_link(config, args.reflectivity, far)
    print(f"\nWrote {path}")


def _usable_ranges(sensor: Sensor, settings: EstimatorSettings) -> tuple[float, float]:
    """The range gate in metres, cut to what the sensor tells apart."""
    near, reach = settings.min_range, sweep_space(sensor).range
    if sensor.reference_delay:
        check_readable(sensor)
        # The measured sweep tells aliases apart, but does not reach back before the beam.
        shortest = min(sensor.chirp_duration, sensor.samples_per_beam / sensor.sample_rate)
        reach = settings.max_range or min(reach, range_per_delay(sensor) * shortest / 4)
    far = min(settings.max_range or np.inf, near + reach, sensor.max_range)
    if near >= far:
        raise InputError(f"min_range {near:g} is past the sensor's reach, {sensor.max_range:g} m")
    return near, far


def _bounds(sensor: Sensor, distance: float, snr: float, joint: bool) -> list[tuple[float, float]]:
    weighted = crb(sensor, distance, snr, joint, trace_term=False)
    return [mcrb(sensor, distance, snr, joint), weighted, crb(sensor, distance, snr, joint)]


def _middles(near: float, far: float, count: int) -> Floats:
    """Of so many equal intervals of range."""
    return near + (far - near) * (np.arange(count) + 0.5) / count


def _show(value: float, unit: str) -> str:
    return with_prefix(value, unit, digits=4) if value > 0 else f"{value:g} {unit}"


def _print_reach(sensor: Sensor, spaces: dict[str, Space]) -> None:
    swept = sensor.bandwidth
    if sensor.periods < 1:
        swept = float(np.ptp(sweep_of(sensor).frequency(sample_times(sensor)))) or 1.0
    print(
        f"Sweep: {sweep_name(sensor)}, {_show(sensor.bandwidth, 'Hz')} in "
        f"{_show(sensor.chirp_duration, 's')}; {sensor.samples_per_beam:,} samples a beam at "
        f"{_show(sensor.sample_rate, 'S/s')}\n"
        f"Range resolution {_show(range_per_delay(sensor) / swept, 'm')}; at most "
        f"{sensor.sample_rate / sensor.samples_per_beam:,.0f} beams a second\n\nUnambiguous space"
    )
    for method in METHODS:
        if space := spaces.get(method):
            note = " (not both at once)" if space.rhombus else ""
            speed = f"+-{space.velocity:.4g} m/s" if space.velocity else "still targets only"
            print(f"  {method:<15} {space.range:.4g} m, {speed}{note}")
        else:
            print(f"  {method:<15} no: {refusal(sensor, method)}")


def _print_limits(sensor: Sensor) -> None:
    nyquist = nyquist_delay(sensor)
    if not sensor.frequency_offset:
        print(
            f"Beats alias beyond {max(float(to_range(sensor, nyquist)), 0.0):.4g} m. A weak echo "
            "may then need a gate that holds just one alias."
        )
    if not separates_velocity(sensor):
        metres = SPEED_OF_LIGHT * nyquist * float(to_doppler(sensor, 1.0)) / sensor.sample_rate
        print(
            "One ramp cannot separate range from velocity: set distance_only. "
            f"Each 1 m/s then shifts a range by {_show(metres, 'm')}."
        )
    if sensor.reference_delay:
        beat = typical_beat(sensor)
        print(
            f"The reference beats at {_show(beat * sensor.sample_rate, 'Hz')}, {2 * beat:.0%} of "
            "half the sample rate. With it iff may tell aliases apart, and reach farther."
        )
        if sensor.real_valued and beat * sensor.sample_rate < _MIN_LINEWIDTHS * sensor.linewidth:
            warnings.warn(
                f"a real reference should beat at {_MIN_LINEWIDTHS} times the linewidth or "
                "more, or phase noise hides its fringes; use a longer interferometer",
                stacklevel=2,
            )


def _print_bounds(sensor: Sensor, distances: Floats, bounds: Floats, snr_db: float) -> None:
    joint = separates_velocity(sensor)
    unknown = "with range and velocity both unknown" if joint else "of a still target"
    shown = np.unique(np.linspace(0, len(distances) - 1, _TABLE_ROWS).round().astype(int))
    rows = [
        [f"{distance:.4g} m", *(_show(m, "m") + f", {_show(v, 'm/s')}" * joint for m, v in row)]
        for distance, row in zip(distances[shown], bounds[shown], strict=True)
    ]
    title = f"Standard deviations at {snr_db:g} dB a sample, {unknown}"
    print_table(title, ["Range", "MCRB", "CRB, weighted fit", "CRB"], rows)
    if sensor.reference_delay:
        print("  These are for iff, with a noiseless reference that takes out all phase noise.")
    else:
        paper = "" if refusal(sensor, "iff_paper") else "iff_paper follows the MCRB. "
        print(f"  {paper}iff weights its fit, and aims at the middle column.")


def _print_means(sensor: Sensor, near: float, far: float, snr: float) -> None:
    count = int(np.clip(_SAMPLES_IN_MEAN // sensor.samples_per_beam, *_RANGES_IN_MEAN))
    distances = _middles(near, far, count)
    print(f"\nRoot mean MCRB of a still target, {near:.4g} to {far:.4g} m (and its approximation)")
    # A sawtooth's period is half as long, so its beam would not compare.
    names = [name for name in NAMED_SWEEPS if name not in (sweep_name(sensor), "sawtooth")]
    others = [dataclasses.replace(sensor, modulation=name) for name in names]
    for choice in (sensor, *others):
        exact = root_mean_mcrb(choice, distances, snr)
        rough = approximate_root_mean_mcrb(choice, distances, snr)
        mark = "  <- this sensor" if choice is sensor else ""
        print(f"  {sweep_name(choice):<15} {_show(exact, 'm')} ({_show(rough, 'm')}){mark}")


def _print_notes(sensor: Sensor, distance: float, snr: float) -> None:
    print()
    if separates_velocity(sensor):
        ideal = ideal_beat_crb(sensor, snr)
        print(
            "Ideal beat-frequency CRB (one triangular period, no phase noise): "
            f"{_show(ideal.range, 'm')}, {_show(ideal.velocity, 'm/s')}"
        )
    lags = sorted(step_covariance(sensor, float(to_delay(sensor, distance)), snr).items())
    entries = ", ".join(f"lag {lag}: {value:.3g}" for lag, value in lags if value)
    print(f"Covariance of the phase steps at {distance:.4g} m, cycles squared: {entries}")
    if snr < _THRESHOLD_SNR:
        print("Below 5 dB phase steps lose information, and a coherent search beats these bounds.")
    if sensor.real_valued:
        print("Real samples count as I and Q at half the SNR, which holds away from aliasing.")
    if sensor.blanking_time:
        print("The bounds assume no blanking.")


def _print_link(config: Config, reflectivities: list[float], far: float) -> None:
    link = config.simulator.link
    print(
        f"\nRange at which iff finds a still, matte surface in {FOUND_SHARE:.0%} of the beams\n"
        f"  (link: {_show(link.transmit_power, 'W')}, an aperture of "
        f"{_show(link.aperture_diameter, 'm')}, efficiency {link.efficiency:g}, "
        f"{'with' if link.speckle else 'no'} speckle)",
        flush=True,
    )
    for share in reflectivities:
        with progress_bar("Simulating", delay=2.0) as show:
            found = link_range(config, share, far, show)
        where = f"{found.range:.3g}" if found.range < 1000 else f"{found.range:.0f}"
        text = f"{where} m, at {found.snr_db:.1f} dB a sample" if found.range else "at no range"
        end = "; the gate or the sweep's reach ends there" * found.is_capped
        print(f"  Reflectivity {100 * share:g}%: {text}{end}")
