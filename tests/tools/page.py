"""Uses the page of `votp dev` in Chromium, by keyboard alone, and saves screenshots."""

import json
import re
import sys
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

chromium, url, folder = sys.argv[1:]
expect.set_options(timeout=30_000)


def ask(page, user, method):
    """Picks a user and a method, and sends the code."""
    page.locator("#user").focus()
    page.keyboard.type(user)
    page.keyboard.press("Tab")
    while page.locator("[name=method]:checked").input_value() != method:
        page.keyboard.press("ArrowRight")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator("#status")).to_have_text("pending")
    expect(page.locator("#code")).to_be_focused()


def code_in(locator):
    expect(locator).to_contain_text(re.compile(r"\d{6}"))
    return re.search(r"\d{6}", locator.inner_text()).group()


def enter(page, code, verdict):
    page.keyboard.type(code)
    page.keyboard.press("Enter")
    expect(page.locator("#verdict")).to_contain_text(verdict)


def open_page(browser, troubles, **options):
    context = browser.new_context(permissions=["clipboard-read", "clipboard-write"], **options)
    page = context.new_page()
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("console", lambda line: line.type == "error" and troubles.append(line.text))
    page.on("request", lambda request: request.url.startswith(url) or troubles.append(request.url))
    page.goto(url)
    expect(page.locator("#user option")).to_have_count(3)
    return page


with sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=chromium)
    troubles = []

    page = open_page(browser, troubles, viewport={"width": 1280, "height": 800})
    ask(page, "ada", "SMS")
    enter(page, code_in(page.locator("#inbox .current .text")), "Accepted")
    expect(page.locator("#status")).to_have_text("accepted")
    expect(page.locator("#timeline li")).to_contain_text(["requested", "sent by SMS", "accepted"])
    page.screenshot(path=Path(folder, "page.png"))
    page.get_by_label("Copy the validate result").press("Enter")
    expect(page.get_by_label("Copy the validate result")).to_have_text("Copied")
    copied = json.loads(page.evaluate("navigator.clipboard.readText()"))
    assert (copied["type"], copied["sessionStatus"]) == ("validate", "accepted")

    page = open_page(browser, troubles, viewport={"width": 1280, "height": 800})
    ask(page, "alan", "custom")
    enter(page, code_in(page.locator("#verdict")), "Accepted")

    page = open_page(browser, troubles, viewport={"width": 320, "height": 640}, color_scheme="dark")
    ask(page, "grace", "Email")
    mail = page.locator("#inbox .current .text")
    code = code_in(mail)
    expect(mail).to_contain_text("<img src=x onerror=alert(1)>")
    assert page.locator("img").count() == 0
    enter(page, f"{(int(code) + 1) % 1_000_000:06}", "Guesses left: 4")
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    page.screenshot(path=Path(folder, "page-narrow.png"), full_page=True)
    enter(page, code, "Accepted")

    assert not troubles, troubles
