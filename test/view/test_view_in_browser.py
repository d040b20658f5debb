"""`fmcw-lidar process --view`, as a user sees it."""

import io
import re
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from browsing import tab, wait_for  # noqa: F401
from PIL import Image
from shots import EMPTY, MOVER, drive_frame

from fmcw_lidar_ros.formats.captures.sigmf_writer import SigmfWriter

pytest.importorskip("viser")

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def process(tab, tmp_path):
    with SigmfWriter(tmp_path / MARKUP) as writer:
        for number in range(4):
            writer.write(drive_frame(number))
    (tmp_path / "config.yaml").write_text(f"/**:\n  ros__parameters:\n    frame_id: '{MARKUP}'\n")
    words = ["process", writer.meta_path.name, "--config", "config.yaml", "-o", "points.csv"]
    command = [sys.executable, "-m", "fmcw_lidar_ros", *words, "--view-address", "0"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as child:
        yield child
        child.kill()


def violet_pixels(tab):
    """Rows and columns on the screen. By own speed, only the receding mover has that colour."""
    clip = {"x": 310, "y": 0, "width": 380, "height": 640}
    picture = np.array(Image.open(io.BytesIO(tab.screenshot(clip=clip))).convert("RGB"), int)
    red, green, blue = picture.transpose(2, 0, 1)
    return np.argwhere((red > 120) & (blue > 200) & (green < 130)) + np.array([0, clip["x"]])


def test_a_file_is_shown_scan_by_scan_and_beam_by_beam(tab, process, tmp_path):
    url = re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline())[0]
    assert len((tmp_path / "points.csv").read_text().splitlines()) == 1 + 4 * 94
    listening = [c for c in psutil.Process(process.pid).net_connections() if c.status == "LISTEN"]
    assert [link.laddr.ip for link in listening] == ["127.0.0.1"]
    tab.goto(url)
    for number in (3, 0):  # It plays to the end, and starts over.
        wait_for(tab, "summary", f"Scan {number} in {MARKUP}")
    wait_for(tab, "source", MARKUP)
    assert tab.locator("img[src=x]").count() == 0

    tab.get_by_role("slider").first.press("End")
    wait_for(tab, "clock", "0.3 s of 0.3 s")
    tab.locator("[role=slider][aria-valuenow='3']").press("Home")
    wait_for(tab, "clock", re.compile("^0 s of"))
    tab.get_by_role("textbox", name="Beam").fill(str(EMPTY))
    wait_for(tab, "echoes", re.compile(f"Beam {EMPTY} of scan 0.*nothing stands out"))
    wait_for(tab, "summary", "x 8.0")
    assert not tab.get_by_role("checkbox", name="Play").is_checked()

    tab.get_by_role("combobox", name="Colour").click()
    tab.get_by_role("option", name="own speed").click()
    tab.get_by_role("button", name="Above").click()
    before, deadline = None, time.monotonic() + 60
    while not len(now := violet_pixels(tab)) or not np.array_equal(now, before):
        before = now
        assert time.monotonic() < deadline
    tab.mouse.click(*now.mean(axis=0)[::-1].tolist())
    wait_for(tab, "echoes", re.compile(rf"Beam {MOVER} of scan 0.*Echo (29\.9|30\.0)"))

    tab.close()
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 0
