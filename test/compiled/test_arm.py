"""The estimator's kernel is not tied to x86."""

import re

import llvmlite.binding as llvm
import numba

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.estimation.iff.beams import estimate_beams

ARM = "aarch64-unknown-linux-gnu"


def test_the_kernel_translates_to_64_bit_arm():
    Estimator(Sensor())
    kernel = estimate_beams
    if kernel.stats.cache_hits:  # Numba's cache keeps no IR that `inspect_llvm` can show.
        kernel = numba.jit(**estimate_beams.targetoptions)(estimate_beams.py_func)
        kernel.compile(*estimate_beams.signatures)
    (code,) = kernel.inspect_llvm().values()
    assert "<16 x float>" in code
    assert re.findall(r"llvm\.x86\.[\w.]+| asm ", code) == []

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(ARM).create_target_machine(opt=1)
    module = llvm.parse_assembly(code)
    module.triple, module.data_layout = ARM, str(machine.target_data)
    module.verify()
    # A fused multiply and add on four floats shows that the vectors reach Neon.
    assert re.search(r"fmla\s+v\d+\.4s", machine.emit_assembly(module))
