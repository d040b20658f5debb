"""The page's panels, as the server holds them."""

import time

import numpy as np
import pytest
from view_scans import DEAD, EMPTY, MOVER, drive_frame, to_packet

from fmcw_lidar_ros.formats.scan_packet import raw_beam
from fmcw_lidar_ros.view.address import find_address
from fmcw_lidar_ros.view.colours import QUANTITIES, UNKNOWN

pytest.importorskip("viser")

from fmcw_lidar_ros.view.page import Page
from fmcw_lidar_ros.view.stored import judge


@pytest.fixture
def page():
    with Page(find_address("0"), "a test") as page:
        yield page


def cloud_of(page):
    shown = [cloud for cloud in page._stage._clouds if cloud.visible]
    return np.vstack([np.empty((0, 6)), *(np.hstack([c.points, c.colors]) for c in shown)])


def test_every_point_is_drawn_in_each_colouring_and_none_lingers(page):
    frame = drive_frame()
    packet, seen = to_packet(frame), set()
    for name in QUANTITIES:
        page._colour.value = name
        page.show(packet, lambda beam: raw_beam(frame, beam))
        assert len(cloud_of(page)) == 93
        seen.add(cloud_of(page).tobytes())
    assert len(seen) == len(QUANTITIES)
    page.show(packet, lambda beam: None, is_stale=True)
    assert (cloud_of(page)[:, 3:] == UNKNOWN).all()
    page.show(to_packet(drive_frame(beams=[EMPTY, DEAD])), lambda beam: None)
    assert len(cloud_of(page)) == 0


def test_the_scope_follows_the_chosen_beam_whatever_a_browser_sends(page):
    frame = drive_frame()
    page.show(to_packet(frame), lambda beam: raw_beam(frame, beam))
    for sent, beam in [(MOVER, MOVER), (10**9, 95), (-4, 0)]:
        page.scope.beam, deadline = sent, time.monotonic() + 60
        while f"<b>Beam {beam}</b>" not in page.scope._echoes.content:
            assert time.monotonic() < deadline
            time.sleep(0.01)
        assert page.scope._picture.visible


def test_live_colours_are_set_by_the_first_whole_scan_and_then_hold(page):
    limits = []
    for number, beams in [(0, slice(8)), (0, slice(None)), (9, slice(None)), (0, slice(40))]:
        page.show(to_packet(drive_frame(number, beams)), lambda beam: None)
        limits.append(page._scales["range"].limits)
    assert limits[0][1] < 30 and limits[1:] == [(0, 200)] * 3


def test_a_stored_scan_is_judged_as_the_node_would():
    assert [report.level for report in judge(to_packet(drive_frame()))] == ["ok"]
    frame = drive_frame(beams=slice(1, None))
    frame.samples[:] = 0
    broken, cut = judge(to_packet(frame))
    assert broken.level == "error" and broken.message.startswith("the receiver seems broken")
    assert "not in the file" in cut.message
