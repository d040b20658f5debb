"""`fmcw-lidar process --view`, as a user sees it. All tests share one command and one page."""

import io
import re
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from browsing import PATIENCE, WINDOW, open_page, tab, wait_for  # noqa: F401
from PIL import Image
from view_scans import GAP, ROAD, road_samples

pytest.importorskip("viser")

MARKUP = "<img src=x onerror=alert(1)>"
SPEEDS = 3.0, 8.0, 16.0  # Of the sensor in each scan, which is a file of its own.
LAST = len(SPEEDS) - 1
CONFIG = f"""
/**:
  ros__parameters:
    frame_id: '{MARKUP}'
    sensor.sample_rate: {ROAD.sensor.sample_rate}
    scan.columns: {ROAD.scan.columns}
/fmcw_lidar/driver:
  ros__parameters:
    min_range: 1.0
"""


@pytest.fixture(scope="module")
def view(tab, tmp_path_factory):
    home = tmp_path_factory.mktemp("view")
    folder = home / MARKUP
    folder.mkdir()
    for number, speed in enumerate(SPEEDS):
        np.save(folder / f"scan_{number}.npy", road_samples(speed))
    np.save(folder / "spare.npy", np.zeros(1000))
    (home / "config.yaml").write_text(CONFIG)
    words = ["process", MARKUP, "--config", "config.yaml", "-o", "points.npy"]
    command = [sys.executable, "-m", "fmcw_lidar_ros", *words, "--view-address", "0"]
    with subprocess.Popen(command, cwd=home, stdout=subprocess.PIPE, text=True) as process:
        try:
            open_page(tab, re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline())[0])
            for number in (LAST, 0):  # It plays to the end, and starts over.
                wait_for(tab, "summary", f"Scan {number} in")
            yield SimpleNamespace(process=process, folder=folder, points=home / "points.npy")
            process.send_signal(signal.SIGINT)
            assert process.wait(PATIENCE) == 0
        finally:
            process.kill()


def poll(check):
    deadline = time.monotonic() + PATIENCE
    while not (result := check()):
        assert time.monotonic() < deadline
    return result


def slider(tab):
    return tab.get_by_role("slider").first


def seek(tab, number):
    """Stop the play, and go to the first or the last scan by the keyboard."""
    play = tab.get_by_role("checkbox", name="Play")
    if play.is_checked():
        play.uncheck()

    def press():
        """A step of the play may still be on its way, and would undo a single press."""
        slider(tab).press("End" if number else "Home")
        knob = slider(tab).get_attribute("aria-valuenow")
        return knob == str(number) and f"Scan {number} in" in tab.inner_text("#summary")

    poll(press)


def colour_by(tab, name, meaning):
    tab.get_by_role("combobox", name="Colour").click()
    tab.get_by_role("option", name=name).click()
    wait_for(tab, "legend", meaning)


def cloud_box(tab):
    return tab.locator("canvas").first.bounding_box()


def gap_on_screen(tab):
    """(x, y) once the camera is at rest. By own speed, only the gap's two neighbours are violet."""
    seen = [None]

    def look():
        box = cloud_box(tab)
        picture = Image.open(io.BytesIO(tab.screenshot(clip=box))).convert("RGB")
        red, green, blue = np.array(picture, int).transpose(2, 1, 0)
        violet = np.argwhere((red > 120) & (blue > 160) & (green < 110) & (blue > red))
        corner = np.array([box["x"], box["y"]]) + 0.5
        seen.append((corner + violet.mean(axis=0)).tolist() if len(violet) else None)
        return seen[-1] == seen[-2] and seen[-1]

    return poll(look)


def test_the_command_writes_its_output_and_listens_on_loopback_only(view):
    assert len(np.load(view.points)) == len(SPEEDS) * (ROAD.scan.beams - 1)
    links = psutil.Process(view.process.pid).net_connections()
    assert [link.laddr.ip for link in links if link.status == "LISTEN"] == ["127.0.0.1"]


def test_each_scan_names_its_file(tab, view):
    for number in (LAST, 0):
        seek(tab, number)
        wait_for(tab, "clock", f"From scan_{number}.npy")


def test_names_stay_text(tab, view):
    wait_for(tab, "summary", MARKUP)
    wait_for(tab, "source", MARKUP)
    assert tab.locator("img[src=x]").count() == 0


def test_the_warnings_about_the_config_and_the_files_are_on_the_page(tab, view):
    wait_for(tab, "health", re.compile("min_range is ignored.*left out spare.npy"))


def test_a_narrow_window_leaves_most_of_its_width_to_the_cloud(tab, view):
    poll(lambda: cloud_box(tab)["width"] > 0.6 * WINDOW["width"])
    tab.wait_for_function(
        "document.getElementById('echoes')?.getBoundingClientRect().y < innerHeight"
    )


def test_one_colour_scale_serves_all_scans_until_the_user_fits_it(tab, view):
    colour_by(tab, "velocity", "relative to the sensor")
    for number in (LAST, 0):
        seek(tab, number)
        assert f"x {SPEEDS[number]:.1f}" in tab.inner_text("#summary")
        assert "-20 m/s" in tab.inner_text("#legend")
    tab.get_by_role("button", name="Fit the colours").click()
    wait_for(tab, "legend", "-4 m/s")
    seek(tab, LAST)
    wait_for(tab, "legend", re.compile("-4 m/s.*past the ends"))


def test_a_click_on_a_gap_of_one_beam_says_why_it_has_no_point(tab, view):
    seek(tab, 0)
    colour_by(tab, "own speed", "the sensor's motion taken out")
    tab.mouse.click(*gap_on_screen(tab))
    wait_for(tab, "echoes", re.compile(f"Beam {GAP} of scan 0.*nothing stands out"))
    tab.get_by_role("textbox", name="Beam").fill("0")
    wait_for(tab, "echoes", re.compile("Beam 0 of scan 0.*Echo"))


def test_arrow_keys_step_the_slider_and_leave_the_camera(tab, view):
    seek(tab, 0)
    colour_by(tab, "own speed", "the sensor's motion taken out")
    before = gap_on_screen(tab)
    slider(tab).focus()
    tab.keyboard.down("ArrowRight")
    wait_for(tab, "clock", "0.1 s of 0.2 s")
    tab.keyboard.up("ArrowRight")
    assert gap_on_screen(tab) == pytest.approx(before, abs=1.5)


def test_the_scope_never_draws_new_samples_under_an_old_fit(tab, view):
    seek(tab, 0)
    wait_for(tab, "echoes", "of scan 0")
    picture, file = tab.locator("img[src^='blob:']"), view.folder / f"scan_{LAST}.npy"
    picture.wait_for()
    original = file.read_bytes()
    try:
        file.write_bytes((view.folder / "scan_0.npy").read_bytes())
        seek(tab, LAST)
        wait_for(tab, "echoes", re.compile(f"of scan {LAST}.*the capture has changed"))
        assert not picture.count()
        wait_for(tab, "health", f"{file.name} has changed since it was read")
    finally:
        file.write_bytes(original)


def test_the_page_says_so_while_its_program_does_not_answer(tab, view):
    notice = tab.locator("#stopped")
    notice.wait_for(state="hidden")
    view.process.send_signal(signal.SIGSTOP)
    try:
        notice.wait_for()
        assert not tab.locator("#health").is_visible()
    finally:
        view.process.send_signal(signal.SIGCONT)
    notice.wait_for(state="hidden")
