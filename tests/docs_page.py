"""Uses the form at /docs as a visitor does."""


def opened(browser, url, token):
    page = browser.new_page(viewport={"width": 1100, "height": 900})
    page.goto(f"{url}/docs")
    page.locator("button.authorize").click()
    page.locator(".auth-container input").fill(token)
    page.locator(".auth-container button.authorize").click()
    page.locator(".auth-container button.btn-done").click()
    return page


def routes(page):
    return [each.get_attribute("data-path") for each in page.locator(".opblock-summary-path").all()]


def press(within, selector):
    """Clicks with no mouse, which would scroll there first and wait for the page to stand still."""
    within.locator(selector).dispatch_event("click")


def execute(page, path, model=None, file=None):
    """Presses Execute, and gives the response. It fills in only a model's name in the path, and any file."""
    block = page.locator(f'.opblock:has([data-path="{path}"])')
    press(block, ".opblock-summary-control")
    press(block, "button.try-out__btn")
    if "{name}" in path:
        block.get_by_placeholder("name").fill(model)
        block.get_by_placeholder("name").blur()
    if file:
        block.locator("input[type=file]").set_input_files(file)
    with page.expect_response(lambda response: response.request.resource_type == "fetch") as answered:
        press(block, "button.execute")
    press(block, ".opblock-summary-control")
    return answered.value
