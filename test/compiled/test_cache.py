"""Where compiled code is kept, and that no fault of the cache costs more than a compile."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fmcw_lidar_ros

# One kernel is compiled by a call, and one by `compile`. It prints how many came from the cache.
MODULE = """
import numba
from fmcw_lidar_ros.compiled.jit import kernel, lean_kernel

@kernel
def twice(x):
    return 2 * x

@lean_kernel
def thrice(x):
    return 3 * x

{before}
assert twice(4) == 8 and thrice.compile((numba.float64,))(0.5) == 1.5
print(len(twice.stats.cache_hits) + len(thrice.stats.cache_hits))
"""
COLD, WARM = 0, 2
NOBODY = 65534
as_superuser = pytest.mark.skipif(os.getuid() != 0, reason="only root can give a folder away")


class Machine:
    """An install, a home and a temporary folder."""

    def __init__(self, root):
        self.install, self.home, self.temporary = (root / n for n in ("install", "home", "tmp"))
        for folder in (self.install, self.home, self.temporary):
            folder.mkdir()
        self.cache = self.home / ".cache" / "fmcw_lidar_ros"
        self.fallback = self.temporary / f"fmcw_lidar_ros-{os.getuid()}"
        self.script = self.install / "module.py"
        self.write()
        self.environment = {key: value for key, value in os.environ.items() if "CACHE" not in key}
        self.environment |= {"HOME": str(self.home), "TMPDIR": str(self.temporary)}

    def write(self, before=""):
        self.script.write_text(MODULE.format(before=before))

    def start(self, *mounts):
        command = [sys.executable, self.script]
        if mounts:
            steps = " && ".join([*mounts, 'exec "$@"'])
            command = [*own_mounts(self.temporary), "sh", "-c", steps, "sh", *command]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, env=self.environment, text=True, **pipes)

    def run(self, *mounts):
        return hits(self.start(*mounts))


def hits(process):
    output, errors = process.communicate()
    assert (process.returncode, errors) == (0, "")
    return int(output)


def own_mounts(folder):
    for flags in ("-m", "-rm"):
        probe = ["unshare", flags, "mount", "-t", "tmpfs", "none", folder]
        if shutil.which("unshare") and subprocess.run(probe, capture_output=True).returncode == 0:
            return probe[:2]
    pytest.skip("needs a mount namespace")


def read_only(folder):
    return f"mount --bind '{folder}' '{folder}' && mount -o remount,bind,ro '{folder}'"


def small_disk(folder, size="1m"):
    return f"mount -t tmpfs -o size={size} none '{folder}'"


def flip(content, place):
    return content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.parametrize("has_home", [True, False])
def test_the_cache_is_outside_the_install_and_needs_no_home(machine, has_home):
    if not has_home:
        machine.home.rmdir()
        machine.home.touch()
    assert [machine.run(), machine.run()] == [COLD, WARM]
    assert list(machine.install.iterdir()) == [machine.script]
    folder = machine.cache if has_home else machine.fallback
    assert [path.is_file() for path in folder.iterdir()] == [True, True]


def test_an_edit_to_any_source_file_compiles_anew(machine):
    package = Path(fmcw_lidar_ros.__file__).parent
    copy = shutil.copytree(package, machine.install / package.name)
    assert [machine.run(), machine.run()] == [COLD, WARM]
    with (copy / "estimation" / "estimator.py").open("a") as source:
        source.write("LEAD = 5.0\n")
    assert machine.run() == COLD


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: flip(content, content.index(b"\x7fELF") + 100),
        lambda content: flip(content, content.index(b".nbi") + 20),
    ],
    ids=["empty", "truncated", "a bit of the code", "a bit of the index"],
)
def test_a_damaged_entry_is_replaced(machine, damage):
    machine.run()
    for entry in machine.cache.iterdir():
        entry.write_bytes(damage(entry.read_bytes()))
    assert [machine.run(), machine.run()] == [COLD, WARM]


def test_an_entry_that_can_be_neither_read_nor_replaced_is_compiled(machine):
    machine.run()
    for entry in list(machine.cache.iterdir()):
        entry.unlink()
        entry.mkdir()
    assert machine.run() == COLD


def test_a_read_only_cache_is_used_while_any_folder_can_be_written(machine):
    machine.run()
    home, temporary = read_only(machine.home), read_only(machine.temporary)
    assert machine.run(home) == WARM
    assert list(machine.fallback.iterdir()) == []
    assert machine.run(home, temporary, small_disk("/dev/shm")) == WARM
    assert machine.run(home, temporary, read_only("/dev/shm")) == COLD


def test_all_folders_may_become_read_only_between_two_compiles(machine):
    steps = " && ".join(map(read_only, [machine.home, machine.temporary, "/dev/shm"]))
    machine.write(f"import os; assert twice(0.5) == 1 and os.system({steps!r}) == 0")
    assert machine.run(small_disk("/dev/shm")) == COLD


def test_a_damaged_entry_of_a_read_only_cache_is_kept_elsewhere(machine):
    machine.run()
    next(machine.cache.iterdir()).write_bytes(b"")
    assert [machine.run(read_only(machine.home)) for _ in range(2)] == [WARM - 1, WARM]


# These have room for none of Numba's files, for the index alone, and for both but not the entry.
@pytest.mark.parametrize("room", [0, 4096, 20480])
def test_a_full_disk_means_a_compile(machine, room):
    fill = f"head -c {2**20 - room} /dev/zero > '{machine.home}/filler'"
    assert machine.run(small_disk(machine.home), fill) == COLD


def test_a_warm_cache_on_a_full_disk_is_used(machine, tmp_path):
    machine.run()
    saved = shutil.move(machine.home / ".cache", tmp_path)
    fill = f"cp -a '{saved}' '{machine.home}' && ! cat /dev/zero 2>&- > '{machine.home}/filler'"
    assert machine.run(small_disk(machine.home), fill) == WARM


def test_processes_and_threads_compile_at_once(machine):
    machine.write(
        "from concurrent.futures import ThreadPoolExecutor\n"
        "assert list(ThreadPoolExecutor().map(twice, [1, 1.5, 2j, 2])) == [2, 3, 4j, 4]"
    )
    for process in [machine.start(), machine.start()]:
        hits(process)
    assert machine.run() == WARM + 2  # `twice` has two more signatures.


def test_a_kernel_may_call_another(machine):
    machine.write("assert kernel(lambda x: twice(x) + 1)(4) == 9")
    assert [machine.run(), machine.run()] == [COLD, WARM]


@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda folder: os.chown(folder, NOBODY, NOBODY), marks=as_superuser),
        lambda folder: folder.chmod(0o777),
    ],
    ids=["another's", "open to all"],
)
def test_a_folder_that_another_user_could_have_filled_is_not_used(machine, spoil):
    machine.run()
    spoil(machine.cache)
    assert [machine.run(), machine.run()] == [COLD, WARM]


@as_superuser
def test_a_cache_that_root_built_serves_other_users(machine):
    machine.run()
    assert all(path.stat().st_mode & 0o044 for path in [machine.cache, *machine.cache.iterdir()])
    # Another user may be unable to read this Python, so only the answer to `getuid` changes.
    other = machine.script.with_name("other.py")
    other.write_text(
        f"import os, runpy; os.getuid = lambda: {NOBODY}\n"
        f"runpy.run_path({str(machine.script)!r}, run_name='__main__')"
    )
    machine.script = other
    assert machine.run() == WARM
