"""The form at /docs, in Chromium."""

from tests import docs_page
from tests.colours import picture

MODEL = "tests.colours:model"


def test_every_route_works_with_the_forms_own_defaults(browser, server):
    page = docs_page.opened(browser, server.url, server.token)
    paths = docs_page.routes(page)
    assert sorted(paths) == sorted(server.http.get("/openapi.json").json()["paths"])
    responses = {path: docs_page.execute(page, path, MODEL) for path in paths}
    # This model has no vectors. The tests of several models press these two for one that has.
    for path in "/v1/embed", "/v1/embeddings":
        assert "gives no vectors" in responses.pop(path).text()
    assert "is no detector" in responses.pop("/v1/detect").text()
    for path in "/v1/promote", "/v1/discard", "/v1/rollback":
        assert "this service has no" in responses.pop(path).text()
    assert {path: response.text() for path, response in responses.items() if not response.ok} == {}


def test_a_chosen_file_takes_the_place_of_the_example(browser, server):
    page = docs_page.opened(browser, server.url, server.token)
    file = {"name": "9.png", "mimeType": "image/png", "buffer": picture(9)}
    [prediction] = docs_page.execute(page, "/v1/classify", file=file).json()["predictions"]
    assert (prediction["name"], prediction["top"][0]["index"]) == ("9.png", 9)
