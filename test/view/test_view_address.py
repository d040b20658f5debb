"""Where the page listens, and whom it answers."""

import re
import socket
from pathlib import Path

import pytest
from live_data import write_capture

from fmcw_lidar_ros import InputError
from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.view import address
from fmcw_lidar_ros.view.address import VISER, find_address, split_address

pytest.importorskip("viser")

from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from fmcw_lidar_ros.view.server import Server, is_own_page

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("", ("127.0.0.1", None)),
        ("9000", ("127.0.0.1", 9000)),
        (":9000", ("127.0.0.1", 9000)),
        ("0.0.0.0", ("0.0.0.0", None)),
        ("http://localhost:81/", ("localhost", 81)),
        ("[::1]:81", ("::1", 81)),
    ],
)
def test_the_host_is_loopback_unless_one_is_named(text, parts):
    assert split_address(text) == parts


@pytest.mark.parametrize("text", ["70000", "a:b", "::1", "1:2:3", "a b"])
def test_a_malformed_address_is_named(text):
    with pytest.raises(InputError, match=f"'{text}' must be HOST:PORT"):
        split_address(text)


def test_a_busy_port_is_refused_if_it_was_asked_for_and_else_left(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        with pytest.raises(InputError, match=f"cannot listen on {port}: Address already in use"):
            find_address(str(port))
        monkeypatch.setattr(address, "_PORT", port)
        found = find_address("")
    assert found.host == "127.0.0.1" and found.port not in (0, port)


def test_without_its_viser_a_command_says_what_to_install_before_it_works(
    monkeypatch, capsys, tmp_path
):
    capture = write_capture(tmp_path / "capture", 1)
    monkeypatch.setattr(address, "VISER", "0.0")
    assert main(["process", capture, "-o", str(tmp_path / "points.csv"), "--view"]) == 1
    assert "run pip install viser==0.0" in capsys.readouterr().err
    assert not (tmp_path / "points.csv").exists()


def test_process_needs_an_output_or_the_view(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["process", "capture"])
    assert "give -o/--output" in capsys.readouterr().err


@pytest.mark.parametrize("file", ["setup.py", "docs/view.md"])
def test_one_version_of_viser_is_named(file):
    assert set(re.findall(r"viser==([\d.]+)", (ROOT / file).read_text("utf-8"))) == {VISER}


@pytest.mark.parametrize(
    ("host", "origin", "is_private", "is_own"),
    [
        ("127.0.0.1:8080", "http://127.0.0.1:8080", True, True),
        ("localhost:9", "http://localhost:9", True, True),  # Through ssh -L.
        ("[::1]:8080", "", True, True),
        ("robot:8080", "http://robot:8080", False, True),
        ("robot:8080", "http://site.test", False, False),
        ("site.test:8080", "http://site.test:8080", True, False),
        ("127.0.0.1:8080", "null", True, False),
    ],
)
def test_only_the_views_own_page_is_its_own(host, origin, is_private, is_own):
    assert is_own_page(host, origin, is_private) == is_own


def test_another_sites_page_gets_no_data():
    server = Server(find_address("0"))
    url = server.address.url

    def first_message(origin):
        options = {"origin": origin, "subprotocols": [f"viser-v{VISER}"], "proxy": None}
        with connect(url.replace("http", "ws"), **options) as link:
            return link.recv(60)

    try:
        assert first_message(url)
        with pytest.raises(ConnectionClosed, match="only the view's own page"):
            first_message("http://site.test")
    finally:
        server.stop()
