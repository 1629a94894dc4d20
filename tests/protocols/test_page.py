"""The two pages, in Chromium, behind a proxy's path prefix and with a token."""

import base64
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO
from threading import Thread

import httpx
import pytest
from PIL import Image
from playwright.sync_api import expect

from benchmarks.servers import wait_for
from gcc_ray.tuning.drill.freezing import frozen
from gcc_ray.wire import LastMinute, Served
from tests.colours import picture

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


def pick(page, files):
    expect(page.locator("main")).to_be_visible()
    page.get_by_label("pick them").set_input_files(
        [{"name": name, "mimeType": "", "buffer": content} for name, content in files.items()]
    )


def test_photos_that_overfill_a_body_are_sent_apart_and_each_bad_file_gets_its_own_reason(
    page, prefixed, server
):
    page.goto(prefixed)
    sign_in(page, server.token)
    rows, padding = page.locator("#answers > li"), bytes(2**20)
    Image.open(BytesIO(picture(9))).save(tiff := BytesIO(), "TIFF")
    large = {f"{index}.png": picture(index) + padding for index in range(6)}
    pick(page, large | {"huge.png": picture(7) + 5 * padding, "scan.tiff": tiff.getvalue()})
    answers = [f"{index}.pngexactcolour {index}" for index in range(6)]
    expect(rows).to_contain_text([*answers, "limit of 4 MiB", "TIFFscan.tiffexactcolour 9"])
    version = server.http.get("/v1/status").json()["model_version"]
    expect(rows.first).to_contain_text(f"tests.colours:model, version {version}")
    expect(rows.last.locator("img")).to_have_count(0)

    pick(page, {"notes.txt": b"notes", "cut.png": picture(1)[:60]})
    expect(rows).to_contain_text(["notes.txtnot a readable", "cut.pngthe image is truncated or damaged"])
    assert "Error" not in rows.last.inner_text()


def test_a_request_shows_in_flight_and_keep_sending_outlasts_a_bad_deadline(page, prefixed, server):
    page.goto(prefixed)
    sign_in(page, server.token)
    held = []
    page.route("**/v1/classify*", lambda route: held.append(route), times=1)
    pick(page, {"a.png": picture(3)})
    expect(page.locator("#outcome")).to_have_text("Sending…")
    while not held:
        page.wait_for_timeout(20)
    held[0].continue_()
    expect(page.locator("#outcome")).to_contain_text("That took")

    page.get_by_label("Keep sending").check()
    page.locator("#deadline").fill("-5")
    expect(page.locator("#outcome")).to_contain_text("The deadline must be")
    with page.expect_request("**/v1/classify*deadline_ms=900"):
        page.locator("#deadline").fill("900")


def test_the_page_counts_the_whole_minute_and_marks_late_requests_however_many_follow(page, prefixed, server):
    """Its token sees only its own requests in the chart. They go to all cells, over connections of their own."""
    before, headers = server.status().last_minute, {"Authorization": "Bearer t4lly", "Connection": "close"}

    def ask(query, file):
        return server.http.post(f"/v1/classify?{query}", content=file, headers=headers)

    assert all(ask("deadline_ms=1&exact=true", picture(1)).json()["late"] for _ in range(7))
    assert {ask("deadline_ms=30000", picture(2)).status_code for _ in range(3)} == {200}
    assert {ask("deadline_ms=30000", b"notes").status_code for _ in range(240)} == {415}
    minute = server.status().last_minute
    assert 7 <= minute.late <= before.late + 7 and 243 <= minute.on_time <= before.on_time + 243

    page.goto(prefixed)
    sign_in(page, "t4lly")
    expect(page.locator("#chart path.late")).to_have_count(7)

    def agrees():
        minute = server.status().last_minute
        shown = float(page.locator("#figures dd").first.inner_text().removesuffix("%"))
        return shown == pytest.approx(100 * minute.on_time / (minute.on_time + minute.late), abs=0.051)

    wait_for(agrees)


def test_the_health_figures_are_true_and_can_be_selected(page, prefixed, server):
    """The status is the server's own, less the requests of the other tests."""

    def ours(route):
        status = (response := route.fetch()).json()
        status["recent"] = [each for each in status["recent"] if each["id"] == "punctual"] + added
        status["earlier_late"], status["last_minute"] = [], minute.model_dump()
        route.fulfill(response=response, json=status)

    minute = LastMinute(on_time=1)
    added, files = [], [("images", picture(1)), ("images", b"notes")]
    server.http.post("/v1/classify?deadline_ms=30000", files=files, headers={"X-Request-ID": "punctual"})
    page.goto(prefixed)
    sign_in(page, server.token)
    expect(page.locator("main")).to_be_visible()
    page.route("**/v1/status*", ours)
    expect(page.locator("#chart path.exact")).to_have_count(1)
    expect(page.locator("#chart path:not(.deadline)")).to_have_count(1)
    expect(on_time := page.locator("#figures dd").first).to_have_text("100%")
    page.locator("#nodes .name").first.select_text()
    refused = Served(age_s=1, ms=123_456, deadline_ms=None, exact=0, recovered=0, failed=1, status=503)
    added.append(refused.model_dump())
    minute.on_time, minute.late = 9999, 1
    expect(on_time).to_have_text("99.9%")
    expect(page.locator("#chart path.failed")).to_have_count(1)
    assert page.evaluate("getSelection().toString()") == "worker 0"
    boxes = page.locator("#chart text").evaluate_all("all => all.map(t => [t.getBBox().x, t.getBBox().y])")
    assert min(min(box) for box in boxes) >= 0

    page.unroute_all(behavior="wait")
    page.context.set_offline(True)
    expect(page.locator("#state")).to_have_text("The service does not answer.")
    expect(on_time).to_have_text("–")  # noqa: RUF001
    expect(page.locator("#nodes li")).to_have_count(0)
    page.context.set_offline(False)
    expect(page.locator("#nodes li.ready")).to_have_count(2)


@pytest.mark.parametrize("route", ["/models/{name}", "/v2/models/{name}/infer"])
def test_the_example_bodies_work_as_they_are(server, route):
    described = server.http.get("/openapi.json").json()["paths"][route]["post"]["requestBody"]
    example = described["content"]["application/json"]["example"]
    assert (
        "colour"
        in server.http.post(route.format(name="tests.colours:model"), json=example).raise_for_status().text
    )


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
