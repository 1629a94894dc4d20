"""The two pages, in Chromium, behind a proxy's path prefix and with a token."""

import base64
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import httpx
import pytest
from playwright.sync_api import expect

from gcc_ray.drill.freezing import frozen
from tests.colours import picture

expect.set_options(timeout=60_000)
EVIL = "<img src=x onerror=alert(1)>.png"


@pytest.fixture(scope="module")
def prefixed(server):
    class Proxy(BaseHTTPRequestHandler):
        def do_GET(self):
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            if not self.path.startswith("/vision"):
                return self.send_error(404)
            url = server.url + self.path.removeprefix("/vision")
            answer = http.request(self.command, url, content=body, headers=dict(self.headers))
            self.send_response(answer.status_code)
            for header in answer.headers.items():
                self.send_header(*header)
            self.end_headers()
            return self.wfile.write(answer.content)

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with httpx.Client(timeout=60) as http, ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        Thread(target=proxy.serve_forever).start()
        yield f"http://127.0.0.1:{proxy.server_port}/vision"
        proxy.shutdown()


@pytest.fixture
def page(browser, prefixed):
    page, faults = browser.new_page(viewport={"width": 360, "height": 700}), []
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on("request", lambda r: r.url.startswith((prefixed, "blob:", "data:")) or faults.append(r.url))
    yield page
    page.close()
    assert not faults


def sign_in(page, token):
    expect(page.get_by_label("needs its token")).to_be_focused()
    page.keyboard.type(token)
    page.keyboard.press("Enter")


def test_the_page_asks_for_the_token_and_classifies_picked_pasted_and_dropped_photos(page, prefixed, server):
    page.goto(prefixed)
    sign_in(page, "wrong")
    expect(page.get_by_role("alert")).to_have_text("That token was refused.")
    assert "colours" not in page.content() and "worker 0" not in page.content()
    sign_in(page, server.token)
    expect(page.get_by_text("tests.colours:model is ready")).to_be_visible()

    files = {EVIL: picture(5), "notes.txt": b"notes"}
    page.get_by_label("pick them").set_input_files(
        [{"name": name, "mimeType": "image/png", "buffer": content} for name, content in files.items()]
    )
    expect(page.locator("#answers > li")).to_contain_text([f"{EVIL}exactcolour 5", "not a readable"])
    for index, kind in enumerate(["paste", "drop"], 7):
        page.evaluate(
            """([kind, text]) => {
                const data = new DataTransfer();
                data.items.add(new File([Uint8Array.from(atob(text), c => c.charCodeAt(0))], "a.png"));
                dispatchEvent(kind == "drop" ? new DragEvent(kind, {dataTransfer: data})
                                             : new ClipboardEvent(kind, {clipboardData: data}));
            }""",
            [kind, base64.b64encode(picture(index)).decode()],
        )
        expect(page.locator("#answers")).to_contain_text(f"colour {index}")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    expect(page.locator("#answers")).not_to_contain_text("late")
    page.locator("#deadline").fill("1")
    page.locator("#again").click()
    expect(page.locator("#answers")).to_contain_text("late: it missed its deadline")


def test_a_frozen_worker_is_seen_to_stall_while_the_answers_go_on(page, prefixed, server):
    page.emulate_media(color_scheme="dark")
    page.goto(f"{prefixed}/")
    sign_in(page, server.token)
    page.get_by_role("spinbutton", name="Deadline").fill("2000")
    page.get_by_label("pick them").set_input_files({"name": "a.png", "mimeType": "", "buffer": picture(3)})
    page.get_by_label("Keep sending").press("Space")
    with frozen(server.whole(2)[0], 12):
        expect(page.locator("#nodes li.stalled")).to_have_count(1)
        expect(page.locator("#chart .deadline").nth(2)).to_be_attached()
    expect(page.locator("#nodes li.ready")).to_have_count(2)
    expect(page.locator("#answers")).to_contain_text("colour 3")


def test_the_api_page_works_offline_with_the_token(page, prefixed, server):
    page.set_viewport_size({"width": 1100, "height": 900})
    page.goto(f"{prefixed}/docs/")
    page.locator("button.authorize").click()
    page.locator(".auth-container input").fill(server.token)
    page.locator(".auth-container button.authorize").click()
    page.locator(".auth-container button.btn-done").click()
    page.get_by_text("/v1/status", exact=True).click()
    page.get_by_role("button", name="Try it out").click()
    page.get_by_role("button", name="Execute").click()
    expect(page.locator(".live-responses-table")).to_contain_text("tests.colours:model")
