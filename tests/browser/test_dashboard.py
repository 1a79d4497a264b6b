"""The dashboard, as a person uses it."""

import contextlib
import http.server
import threading

import pytest
from chromium import emulate
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.ui import Select
from web import HOSTILE_KEYS

MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"


def address(web, host="127.0.0.1"):
    return f"http://{host}:{web.port}/"


@contextlib.contextmanager
def serving(handler):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


def test_figures_and_charts_move_under_load(page, web):
    page.open(address(web))
    assert (page.text("#items"), page.text("#ratio-note")) == ("0", "no reads yet")
    page.wait_for_text("#no-items", "Database 0 is empty")
    web.fill(1500)
    web.client.pipeline([("GET", f"key:{i}") for i in range(2000)])
    page.wait_for_text("#ratio-note", "75% in all")
    assert page.texts("#items, #hits, #misses, #clients, #persistence") == [
        "1,500",
        "1,500",
        "500",
        "1",
        "Off",
    ]
    page.wait(lambda: web.client.call("GET", "key:1") and page.text("#requests") not in ("0", "–"))
    page.wait(lambda: all(page.find(f".{name} .line").get_attribute("d") for name in ("ratio", "memory")))
    page.find("#memory-chart").send_keys(Keys.ARROW_LEFT)
    assert page.text("#memory-chart output").endswith("iB · now")


def test_search_pages_and_databases(page, web):
    web.client.pipeline(
        [("SET", f"user:{i}", "x") for i in range(25)] + [("SELECT", 2), ("SET", "far", 1, 5000)]
    )
    page.open(address(web))
    page.wait(lambda: page.keys() == [f"user:{i}" for i in range(24, 14, -1)])
    assert page.text("#order") == "Most recently used first"
    page.find("#next").click()
    page.wait(lambda: page.keys()[0] == "user:14")
    page.find("#previous").click()
    page.wait(lambda: page.keys()[0] == "user:24")
    page.find("#search").send_keys("3")
    page.wait(lambda: page.keys() == ["user:23", "user:13", "user:3"])
    assert not page.find("#next").is_enabled()
    page.find("#search").send_keys(Keys.HOME, "u*:")
    page.wait(lambda: page.keys() == ["user:3"])
    Select(page.find("#database")).select_by_value("2")
    page.wait_for_text("#no-items", "No key matches “u*:3”")
    page.find("#search").send_keys(Keys.BACKSPACE * 4 + Keys.DELETE * 4)
    page.wait(lambda: page.keys() == ["far"])
    web.client.call("EXPIRE", "far", 50)
    web.client.call("CONFIG", "SET", "eviction", "adaptive")
    page.wait_for_text("#order", "the order they would be kept")
    ttl = int(page.text("#item-rows td:last-child").removesuffix("s"))
    page.wait(lambda: int(page.text("#item-rows td:last-child").removesuffix("s")) < ttl)


def test_a_long_search_goes_on_to_the_end(page, web):
    web.client.call("SET", "b" * 60 + "z", 1)
    web.fill(2000, "a" * 2000)
    page.open(address(web))
    page.find("#search").send_keys("*" + "[a-c]" * 50 + "z")
    page.wait_for_text("#items-status", "not live")
    assert (page.keys(), page.text("#order")) == (["b" * 60 + "z"], "In no order: too many to rank")


def test_events_appear_and_can_be_filtered_and_paused(page, web):
    def rows():
        return list(zip(page.texts("#event-rows .badge"), page.texts("#event-rows .key")))

    page.open(address(web))
    web.client.pipeline([("SET", "a", 1), ("DEL", "a"), ("FLUSHALL",)])
    page.wait(lambda: rows() == [("clear", "all databases"), ("del", "a"), ("set", "a")])
    page.find("#pause").click()
    page.wait(lambda: web.client.stats()["subscribers"] == 0)
    page.find("#event-filter").send_keys("user")
    page.wait(lambda: rows() == [])
    page.find("#event-types [data-type=set]").click()
    page.find("#pause").click()
    page.wait_for_text("#events-status", "Listening")
    web.client.pipeline([("MSET", "page:1", 1, "user:1", 1), ("DEL", "page:1", "user:1")])
    page.wait(lambda: rows() == [("del", "user:1")])


def test_a_flood_is_thinned_and_the_page_says_so(page, web):
    page.open(address(web))
    web.fill(100_000)
    page.wait_for_text("#events-status", "skipped to keep up")
    page.wait(lambda: web.client.call("SET", "after", 1) and len(page.texts("#event-rows li")) == 100)
    page.wait(lambda: web.client.call("SET", "last", 1) and "last" in page.texts("#event-rows .key"))
    assert len(page.texts("#event-rows li")) == 100


def test_markup_stays_text(page, web):
    page.open(address(web))
    web.client.call("SET", MARKUP, MARKUP)
    page.wait(lambda: page.keys() == page.texts("#event-rows .key") == [MARKUP])
    page.view_first_item()
    assert page.texts("#viewer-key, #viewer-value") == [MARKUP, MARKUP]
    assert page.texts("main img, main b, dialog img, dialog b") == []


def test_any_key_can_be_viewed_and_deleted_and_looking_is_no_use(page, web):
    web.client.pipeline([("SET", key, f"value {i}") for i, key in enumerate(HOSTILE_KEYS)])
    page.open(address(web))
    shown = []
    for i in reversed(range(len(HOSTILE_KEYS))):
        page.wait_for_text("#items-status", f" {i + 1} item")
        page.view_first_item()
        assert page.text("#viewer-value") == f"value {i}"
        shown.append(page.text("#viewer-key"))
        page.find("#delete").send_keys(Keys.ENTER)
        assert web.client.call("EXISTS", HOSTILE_KEYS[i])
        page.find("#delete").send_keys(Keys.ENTER)
    page.wait_for_text("#no-items", "is empty")
    assert {"the empty key", "..", "%41", r"nul\x00inside", r"\xff\xfe\xed\xa0\x80\xc0\xaf\xe2\x82"} < set(
        shown
    )
    assert r"\xef\xbb\xbfgrüße \xe2\x80\xa8\xe2\x80\xa9\xc2\x85\xe2\x80\xae🪰" in shown
    assert [web.client.stats()[name] for name in ("hits", "misses")] == [0, 0]


@pytest.mark.parametrize(
    "value, view, shown, facts",
    [
        (
            b'{"id":12345678901234567891,"a":[]}',
            "JSON",
            '{\n  "id": 12345678901234567891,\n  "a": []\n}',
            "34 B",
        ),
        (b"\x89PNG\0", "Hex", "0000  89 50 4e 47 00" + " " * 35 + ".PNG.", "5 B"),
        (b"a" + "é".encode() * 50000, "Text", "a" + "é" * 32767 + r"\xc3", "the first 64 KiB of 97.7 KiB"),
    ],
    ids=["json", "binary", "long"],
)
def test_a_value_shows_in_the_view_that_fits(page, web, value, view, shown, facts):
    web.client.call("SET", "k", value)
    page.open(address(web))
    page.wait(page.keys)
    page.view_first_item()
    assert page.texts("#views [aria-pressed=true], #viewer-value") == [view, shown]
    assert facts in page.text("#viewer-facts")
    page.find("#views [value=hex]").click()
    assert page.text("#viewer-value").startswith("0000  " + value[:3].hex(" "))


def test_the_keyboard_is_enough(page, web):
    web.client.pipeline([("SET", "wanted", "found"), ("SET", "other", 1)])
    page.open(address(web))
    ActionChains(page.browser).send_keys("/want").perform()
    page.wait(lambda: page.keys() == ["wanted"])
    ActionChains(page.browser).send_keys(Keys.TAB * 3, Keys.ENTER).perform()
    page.wait_for_text("#viewer-value", "found")
    ActionChains(page.browser).send_keys(Keys.ESCAPE).perform()
    web.client.call("DEL", "wanted")
    page.wait_for_text("#items-status", "held while you look")
    ActionChains(page.browser).send_keys(Keys.ENTER).perform()
    page.wait_for_text("#viewer-value", "This key is gone")


def test_an_outage_shows_and_the_page_recovers(page, web, start_web):
    page.open(address(web))
    web.daemon.stop()
    page.wait_for_text("#state", "Disconnected")
    assert "These figures are from" in page.find("#outage").text
    revived = start_web(f"--http_port={web.port}")
    page.wait_for_text("#events-status", "Listening")
    revived.client.call("SET", "back", 1)
    page.wait(lambda: page.keys() == page.texts("#event-rows .key") == ["back"])
    assert page.text("#state") == "Live" and not page.find("#outage").is_displayed()


def test_themes_and_a_phone(page, web):
    def brightness():
        return int(page.find("body").value_of_css_property("background-color").split(",")[1])

    web.client.call("SET", "k" * 500, "v" * 5000)
    page.open(address(web))
    assert brightness() > 200
    emulate(page.browser, 340, 700, "dark")
    assert brightness() < 50
    page.find("#theme").click()
    page.open(address(web))
    assert brightness() > 200
    page.wait(page.keys)
    page.view_first_item()
    for name in ("html", "dialog"):
        assert page.find(name).get_property("scrollWidth") <= page.find(name).get_property("clientWidth")
    page.browser.execute_script("localStorage.clear()")


def test_it_works_with_a_password(page, start_web):
    web = start_web("--password=secret")
    page.open(address(web, "anyone:secret@127.0.0.1"))
    web.client.pipeline([("AUTH", "secret"), ("SET", "k", 1)])
    page.wait(lambda: page.keys() == page.texts("#event-rows .key") == ["k"])


def test_it_works_under_a_proxys_sub_path(page, start_web):
    web = start_web("--http-hosts=proxy.test")

    class Proxy(http.server.BaseHTTPRequestHandler):
        def forward(self):
            if not self.path.startswith("/tools/cache/"):
                return self.send_error(404)
            del self.headers["Connection"]
            headers = "".join(f"{name}: {value}\r\n" for name, value in self.headers.items())
            head = f"{self.command} {self.path.removeprefix('/tools/cache')} HTTP/1.0\r\n{headers}\r\n"
            with web.open_socket(head.encode()) as upstream, contextlib.suppress(OSError):
                while data := upstream.recv(1 << 16):
                    self.wfile.write(data)

        do_GET = do_DELETE = forward

    with serving(Proxy) as port:
        page.open(f"http://proxy.test:{port}/tools/cache/")
        web.client.call("SET", "k", "v")
        page.wait(page.keys)
        page.view_first_item()
        page.find("#delete").send_keys(Keys.ENTER, Keys.ENTER)
        page.wait(lambda: page.texts("#event-rows .badge") == ["del", "set"])


def test_another_site_can_neither_read_nor_write(page, web):
    class Blank(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\n<p>elsewhere")

    attempts = """
        const [url, done] = arguments;
        const tries = [{}, {mode: "no-cors"}, {method: "PUT", body: "new"}, {method: "DELETE"}];
        Promise.all(tries.map((how) => fetch(url, how).then((answer) => answer.ok, () => false))).then(done);
    """
    web.client.call("SET", "k", "old")
    with serving(Blank) as port:
        page.browser.get(f"http://127.0.0.1:{port}/")
        assert page.browser.execute_async_script(attempts, address(web) + "keys/k") == [False] * 4
    page.browser.get(address(web, "rebound.test") + "keys/k")
    assert "http_hosts" in page.text("body")
    assert (web.client.stats()["hits"], web.client.call("GET", "k")) == (0, b"old")
    assert any("CORS" in entry["message"] for entry in page.browser.get_log("browser"))
