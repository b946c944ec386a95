"""Headless Chromium for tests. A test module imports the `chromium` and `tab` fixtures and calls `tab.open(url)`."""

import shutil
from urllib.parse import urlsplit

import pytest

OTHER_NAME = "stream.test"  # The browser takes it to loopback, and a page takes it for another machine.
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    f"--host-resolver-rules=MAP {OTHER_NAME} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1",
]
TIMEOUT_MS = 45_000


class Tab:
    """A page that notes its console errors and its requests."""

    def __init__(self, browser, width=1440, height=900):
        self.page = browser.new_page(viewport={"width": width, "height": height})
        self.page.set_default_timeout(TIMEOUT_MS)
        self.errors, self.requests = [], []
        self.page.on("console", lambda line: line.type == "error" and self.errors.append(line.text))
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        self.page.on("request", lambda request: self.requests.append(request.url))

    @property
    def outside(self):
        return list(filter(_is_outside, self.requests))

    def open(self, url):
        """Returns once the dashboard or report shows its first values."""
        self.page.goto(url)
        self.page.wait_for_selector("body[data-ready]")

    def text(self, panel):
        """Panels are named by the blocks of panels.html: health, warnings, events, frames, stages and so on."""
        return " ".join(self.page.inner_text(f"#{panel}").split())

    def wait_for(self, panel, text):
        self.page.locator(f"#{panel}", has_text=text).wait_for()

    def wait_for_change(self, panel):
        before = self.page.text_content(f"#{panel}")
        self.page.locator(f"#{panel}").filter(has_not_text=before).wait_for(state="attached")

    def column(self, source, name):
        """What a plot holds, as in column("rate", "store") or column("decoded", "z")."""
        return self.page.evaluate(
            """([source, name]) =>
                Array.from(Bokeh.documents.map((plot) => plot.get_model_by_name(source)).find(Boolean).data[name])""",
            [source, name],
        )


def _is_outside(url):
    parts = urlsplit(url)
    return parts.scheme != "file" and parts.hostname not in ("127.0.0.1", "localhost", "::1", OTHER_NAME)


# Not for the whole session: Playwright keeps an event loop running on this thread, which asyncio.run refuses.
@pytest.fixture(scope="module")
def chromium():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("no chromium on PATH: install it to test the pages in a browser")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=FLAGS)
        yield browser
        browser.close()


@pytest.fixture
def tab(chromium):
    """Fails its test on a console error or a request beyond loopback. Polls of a stopped server are no errors."""
    opened = Tab(chromium)
    yield opened
    opened.page.close()
    errors = [error for error in opened.errors if "net::ERR_" not in error]
    assert not errors, f"console errors: {errors}"
    assert not opened.outside, f"requests beyond loopback: {opened.outside}"
