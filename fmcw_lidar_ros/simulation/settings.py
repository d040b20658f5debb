"""The simulator's parameters."""

import dataclasses

from fmcw_lidar_ros.inputs.settings import check_settings, setting


@dataclasses.dataclass(frozen=True)
class LinkSettings:
    """What decides the strength of an echo."""

    transmit_power: float = setting(0.2, "Power sent, W", 0.0, 1e6)
    aperture_diameter: float = setting(0.03, "Diameter of the receiving aperture, m", 1e-6, 100.0)
    efficiency: float = setting(0.5, "Share of the collected echo that is detected", 0.0, 1.0)
    speckle: bool = setting(True, "Echo power fades from beam to beam, as off a rough surface")
    beam_width_deg: float = setting(
        0.0, "Beam divergence; above 0, a beam on an edge holds two echoes", 0.0, 30.0
    )

    def __post_init__(self) -> None:
        check_settings(self, "link.")


@dataclasses.dataclass(frozen=True)
class ReceiverSettings:
    """Faults of the hardware that its description does not state. All are off by default."""

    dc_offset: float = setting(0.0, "Offset of I and Q, as a share of full scale", -0.9, 0.9)
    gain_imbalance: float = setting(0.0, "Gain of Q over that of I, less 1", -0.9, 1.0)
    phase_imbalance_deg: float = setting(0.0, "Departure of Q from quadrature", -45.0, 45.0)
    clip_level: float = setting(
        0.0, "Clip I and Q at this multiple of a beam's RMS amplitude; 0 for none", 0.0, 100.0
    )
    wild_samples: int = setting(0, "Samples in each beam that take any value of the ADC", 0, 1000)
    phase_jump_deg: float = setting(
        0.0, "Largest random jump in phase at a turning point of the sweep", 0.0, 180.0
    )
    ringing_deg: float = setting(0.0, "Swing of the phase after a turning point", 0.0, 720.0)
    ringing_share: float = setting(0.05, "Share of a chirp in which ringing dies away", 1e-4, 1.0)
    sweep_nonlinearity: float = setting(
        0.0, "Largest error of the laser's frequency, as a share of the bandwidth", 0.0, 0.5
    )
    bandwidth_error: float = setting(0.0, "True bandwidth over the stated one, less 1", -0.5, 0.5)
    trigger_error: float = setting(0.0, "True trigger delay less the stated one, s", -100, 100)
    drift_time: float = setting(0.0, "Time in which the last three grow from 0, s", 0.0, 1e9)
    random_nonlinearity: float = setting(
        0.0, "An error of the frequency, of another shape in each beam", 0.0, 0.5
    )
    reflection_power: float = setting(
        0.0, "Power of a reflection inside the sensor, over that of the noise", 0.0, 1e10
    )
    reflection_range: float = setting(1.5, "Range at which that reflection appears, m", -1e5, 1e5)
    tone_power: float = setting(0.0, "Power of a steady tone, over that of the noise", 0.0, 1e10)
    tone_frequency: float = setting(25e6, "Frequency of that tone, Hz", -1e12, 1e12)
    low_noise_db: float = setting(0.0, "Rise of the noise at low frequencies, dB", 0.0, 100.0)
    low_noise_corner: float = setting(4e6, "Frequency at which that rise ends, Hz", 1.0, 1e12)
    roll_off: float = setting(0.0, "Corner of a low-pass before the ADC, Hz; 0 for none", 0.0, 1e12)
    roll_off_poles: int = setting(2, "Poles of that low-pass", 1, 10)
    speckle_changes: float = setting(
        0.0, "Times that an echo's speckle decorrelates within a beam", 0.0, 32.0
    )
    flicker_corner: float = setting(
        0.0, "Below this, the laser's frequency noise rises as 1/f, Hz", 0.0, 1e12
    )
    trigger_jitter: float = setting(0.0, "Largest error of a beam's trigger, s", 0.0, 100.0)
    power_swing: float = setting(1.0, "The laser's greatest power over its least", 1.0, 1000.0)
    edge_crossing: float = setting(
        0.0, "Share of a beam in which its spot crosses an edge; 0 to stay on it", 0.0, 1.0
    )
    acceleration: float = setting(
        0.0, "Largest radial acceleration of a surface, in metres a second squared", 0.0, 1e6
    )
    doppler_bias: float = setting(
        0.0, "Added to every echo's radial velocity, as by a scanning mirror, m/s", -1e3, 1e3
    )
    other_lidar_power: float = setting(
        0.0, "Power of another lidar's beat, over that of the noise", 0.0, 1e10
    )
    other_lidar_share: float = setting(
        0.1, "Share of a beam in which that beat sweeps through the band", 1e-3, 1.0
    )

    def __post_init__(self) -> None:
        check_settings(self, "receiver.")


@dataclasses.dataclass(frozen=True)
class SwaySettings:
    """How the vehicle rocks on its springs."""

    pitch_deg: float = setting(0.0, "Largest pitch of the vehicle", 0.0, 30.0)
    roll_deg: float = setting(0.0, "Largest roll of the vehicle", 0.0, 30.0)
    frequency: float = setting(1.0, "Of the pitch; the roll is slower, Hz", 0.0, 100.0)

    def __post_init__(self) -> None:
        check_settings(self, "sway.")


@dataclasses.dataclass(frozen=True)
class SimulatorSettings:
    scene: str = setting("street", "street, highway, warehouse, tunnel, or a scene file")
    seed: int = setting(0, "Seed of all noise", 0, 2**31 - 1)
    follow_path: bool = setting(True, "Drive the scene's path until a cmd_vel comes; else stand")
    publish_clock: bool = setting(False, "Publish the scene's time on /clock, and stamp with it")
    publish_tf: bool = setting(False, "Publish the true transform from odom to base_link")
    sway: SwaySettings = dataclasses.field(default_factory=SwaySettings)
    link: LinkSettings = dataclasses.field(default_factory=LinkSettings)
    receiver: ReceiverSettings = dataclasses.field(default_factory=ReceiverSettings)

    def __post_init__(self) -> None:
        check_settings(self)
