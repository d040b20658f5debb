"""Multicast, and addresses that come up late, between two network namespaces of the test's own."""

import subprocess
import sys
from pathlib import Path

import pytest

# Runs as the driver's host. Its link to the device comes after the sources are open, and it has
# no route for multicast.
HOST = """
import subprocess, sys, time
from live_data import datagrams, whole_scan
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.device.counters import LinkCounters
from fmcw_lidar_ros.device.sources import open_source

DEVICE = '''
import socket, subprocess, sys, time
packet = bytearray.fromhex(sys.argv[1])
print(flush=True)
while sys.stdin.readline():
    packet[16] = (packet[16] + 1) % 256  # The scan.
    subprocess.run("ip link set device up; ip addr replace 10.77.0.2/24 dev device; "
        "ip addr replace fd77::2/64 dev device nodad; ip route replace 224.0.0.0/4 dev device",
        shell=True, capture_output=True)
    for port, host in enumerate(sys.argv[2:], 7360):
        try:
            with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, 2) as link:
                link.sendto(packet, (host, port))
        except OSError:
            pass
    print(flush=True)
'''
subprocess.run("ip link set lo up".split(), check=True)
hosts = sys.argv[1:]
names = [f"udp://{f'[{h}]' if ':' in h else h}:{port}" for port, h in enumerate(hosts, 7360)]
sources = [open_source(load_config(None, {"source": n}), LinkCounters(), 1 << 20) for n in names]
print(sources[0].trouble)
packet = datagrams(whole_scan(0), 3200)[0].hex()
command = ["unshare", "-n", sys.executable, "-S", "-c", DEVICE, packet, *hosts]
with subprocess.Popen(command, stdin=-1, stdout=-1, bufsize=0) as device:
    device.stdout.readline()
    for _ in range(2):  # As if its cable were pulled, and the adapter came back.
        subprocess.run(f"ip link add lidar type veth peer name device netns {device.pid} && "
            "ip addr add 10.77.0.1/24 dev lidar && ip link set lidar up", shell=True, check=True)
        subprocess.run("ip addr add fd77::1/64 dev lidar nodad".split(), capture_output=True)
        heard, deadline = set(), time.monotonic() + 60
        while len(heard) < len(hosts) and time.monotonic() < deadline:
            device.stdin.write(b"\\n"), device.stdout.readline()
            for _ in range(10):
                heard |= {host for host, source in zip(hosts, sources) if source.read()}
        print(sorted(heard), repr(sources[0].trouble))
        subprocess.run("ip link del lidar".split(), check=True)
"""


def test_a_late_address_is_taken_and_a_group_is_joined_on_a_late_link():
    probe = "unshare {} ip link add one type veth peer name two"
    allowed = (f for f in ("-n", "-rn") if not subprocess.call(probe.format(f), shell=True))
    if not (flags := next(allowed, None)):
        pytest.skip("needs network namespaces and iproute2")
    hosts = ["10.77.0.1", "239.77.0.1"]
    hosts += ["fd77::1", "ff15::77"] * Path("/proc/net/if_inet6").exists()
    command = ["unshare", flags, sys.executable, "-c", HOST, *hosts]
    result = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    waiting, *rounds = result.stdout.splitlines()
    assert waiting.startswith("waiting for this host to have the address 10.77.0.1")
    assert rounds == [f"{sorted(hosts)} ''"] * 2
