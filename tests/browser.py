"""A page as headless Chromium lays it out."""

import os
import shutil
from contextlib import contextmanager

import pytest

_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]

# A text's box holds room for ascenders and descenders, so boxes may touch where the ink does not.
_LAYOUT_FAULTS = """() => {
  const faults = [], box = (node) => node.getBoundingClientRect();
  const meet = (a, b, x, y) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > x
    && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > y;
  for (const svg of document.querySelectorAll('svg')) {
    const frame = box(svg), texts = [...svg.querySelectorAll('text')].map((t) => [t.textContent, box(t)]);
    texts.forEach(([text, a], k) => {
      if (a.left < frame.left - 1 || a.right > frame.right + 1 || a.top < frame.top - 1
          || a.bottom > frame.bottom + 1) faults.push(`cut off: ${text}`);
      for (const [other, b] of texts.slice(k + 1)) if (meet(a, b, 0, 2)) faults.push(`${text} | ${other}`);
    });
  }
  for (const node of document.querySelectorAll('html, .grid, .chart, .card, td, dd, li, h1, h3'))
    if (node.scrollWidth > node.clientWidth + 1) faults.push(`too wide: ${node.textContent.slice(0, 60)}`);
  return faults;
}"""


@contextmanager
def opened(path, width=1100):
    """Yield the page, and a list that gains each error and each request for anything but the file."""
    from playwright.sync_api import sync_playwright

    program = os.environ.get("MSHAP_CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    if not program:
        pytest.skip("There is no chromium on PATH, nor in MSHAP_CHROMIUM")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_QUIET)
        page, trouble = browser.new_page(viewport={"width": width, "height": 900}, offline=True), []
        page.on("console", lambda message: trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(str(error)))
        page.on("request", lambda r: r.url.startswith((path.as_uri(), "data:")) or trouble.append(r.url))
        page.goto(path.as_uri())
        yield page, trouble
        browser.close()


def layout_faults(page):
    """Look on the screen, and then at the width of A4's text."""
    faults = page.evaluate(_LAYOUT_FAULTS)
    page.set_viewport_size({"width": 688, "height": 900})
    page.emulate_media(media="print")
    return faults + page.evaluate(_LAYOUT_FAULTS)
