"""A real, headless Chromium, shared by the tests of a module. Import the fixture by name."""

import shutil

import pytest

_QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]
_OFFLINE = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
# Without a GPU, smooth edges and compositing would take most of the tests' time.
_SOFTWARE = [
    "--enable-unsafe-swiftshader",
    "--disable-gpu-compositing",
    "--webgl-antialiasing-mode=none",
]
PATIENCE = 240  # Seconds. The first run compiles, perhaps on a busy machine.
WINDOW = {"width": 900, "height": 640}


@pytest.fixture(scope="module")
def tab():
    """It fails if its page logs an error, or asks another host for anything."""
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs chromium")
    flags, faults = [*_QUIET, _OFFLINE, *_SOFTWARE], []

    def check_url(url):
        if not url.startswith(("http://127.0.0.1:", "ws://127.0.0.1:", "blob:", "data:")):
            faults.append(url)

    def check_log(line):
        is_retry = "WebSocket connection to" in line.text  # The page outlives a stopped server.
        is_replaced = line.location["url"].startswith("blob:")  # A picture, before it had loaded.
        if line.type == "error" and not (is_retry or is_replaced):
            faults.append(line.text)

    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=flags)
        page = browser.new_page(viewport=WINDOW, reduced_motion="reduce")
        page.set_default_timeout(1000 * PATIENCE)
        page.on("request", lambda request: check_url(request.url))
        page.on("websocket", lambda link: check_url(link.url))
        page.on("pageerror", faults.append)
        page.on("console", check_log)
        yield page
        browser.close()
    assert not faults, faults


def open_page(tab, url):
    tab.goto(url)
    # viser's notice about rendering without a GPU would cover the cloud.
    tab.add_style_tag(content=".mantine-Notifications-root { display: none }")


def wait_for(tab, panel, words):
    tab.locator(f"#{panel}", has_text=words).wait_for()
