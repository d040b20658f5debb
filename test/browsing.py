"""A real, headless Chromium. Import the fixture by name."""

import shutil

import pytest

_QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]
_OFFLINE = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
_PATIENCE_MS = 240_000  # The first run compiles, perhaps on a busy machine.


@pytest.fixture
def tab():
    """It fails a test whose page logs an error, or asks another host for anything."""
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs chromium")
    flags, faults = [*_QUIET, _OFFLINE, "--enable-unsafe-swiftshader"], []

    def check(url):
        if not url.startswith(("http://127.0.0.1:", "ws://127.0.0.1:", "blob:", "data:")):
            faults.append(url)

    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=flags)
        page = browser.new_page(viewport={"width": 1100, "height": 640})
        page.set_default_timeout(_PATIENCE_MS)
        page.on("request", lambda request: check(request.url))
        page.on("websocket", lambda link: check(link.url))
        page.on("pageerror", faults.append)
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        yield page
        browser.close()
    assert faults == []


def wait_for(tab, panel, words):
    tab.locator(f"#{panel}", has_text=words).wait_for()
