import contextlib

import pytest
from chromium import emulate, start_chromium
from harness import PATIENCE_SECONDS, Daemon
from selenium.common.exceptions import StaleElementReferenceException, TimeoutException
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import WebDriverWait
from web import Web


class Page:
    def __init__(self, browser):
        self.browser = browser

    def open(self, url):
        self.browser.get(url)
        self.wait_for_text("#state", "Live")
        self.wait_for_text("#events-status", "Listening")

    def find(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map((element) => element.textContent)"
        return self.browser.execute_script(script, selector)

    def text(self, selector):
        return "".join(self.texts(selector))

    def keys(self):
        return self.texts("#item-rows .key")

    def wait(self, condition):
        waiting = WebDriverWait(self.browser, PATIENCE_SECONDS, 0.05, [StaleElementReferenceException])
        try:
            return waiting.until(lambda _: condition())
        except TimeoutException:
            pytest.fail("it never came true. The page says:\n" + self.find("body").text)

    def wait_for_text(self, selector, part):
        self.wait(lambda: part in self.text(selector))

    def view_first_item(self):
        self.wait(lambda: self.find("#item-rows .key").click() is None)
        self.wait(lambda: self.text("#viewer-value") != "Loading…")


@pytest.fixture(scope="session")
def browser():
    with start_chromium() as chromium:
        yield chromium


@pytest.fixture
def start_web(tmp_path):
    with contextlib.ExitStack() as stack:

        def start(*flags, **options):
            daemon = Daemon(tmp_path, *flags, **options)
            stack.callback(daemon.kill)
            return daemon

        yield lambda *flags: Web(start, "--eviction=lru", *flags)


@pytest.fixture
def web(start_web):
    return start_web()


@pytest.fixture
def page(browser, start_web):
    """No script of the page may fail, or break its own security policy."""
    emulate(browser, 1280, 1000)
    yield Page(browser)
    browser.get("about:blank")
    complaints = [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]
    assert [entry for entry in complaints if entry["source"] != "network"] == []
