"""Remake readout.png from the marketplace tutorial. It needs Chromium and ".[browser,docs]"."""

import doctest
import shutil
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

HERE = Path(__file__).resolve().parent
PICTURE, WIDTH = HERE / "readout.png", 900

names = {}
for example in doctest.DocTestParser().get_examples((HERE / "switchback.rst").read_text("utf-8")):
    if "to_html" not in example.source:
        exec(example.source, names)

with sync_playwright() as driver:
    browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
    tab = browser.new_page(viewport={"width": WIDTH, "height": 2000}, device_scale_factor=1.5)
    tab.set_content(names["report"].to_html())
    last = tab.locator(".metric").last.bounding_box()
    top = {"x": 0, "y": 0, "width": WIDTH, "height": last["y"] + last["height"] + 12}
    tab.screenshot(path=PICTURE, clip=top)

# A palette keeps the file small.
Image.open(PICTURE).quantize(256, Image.Quantize.MAXCOVERAGE).save(PICTURE, optimize=True)
