"""Photograph the top of a log's report, for the README. It needs Chromium on the PATH.

    python scripts/picture_report.py [--out docs/images/report.png]

The log is the simulated e-mail test that `ksieb examples` writes.
"""

import argparse
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

from picture_tensorboard import QUIET
from playwright.sync_api import sync_playwright

from ksieb_torch import cli

COMMANDS = [
    "examples",
    "fit examples/simulated-emails.csv --arm email --reward bought --control none --out emails",
]
WIDTH, MARGIN = 1060, 16


def photograph(report, out):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(viewport={"width": WIDTH, "height": 800})
        page.goto(report.as_uri())
        last = page.locator("#whom").bounding_box()
        clip = {"x": 0, "y": 0, "width": WIDTH, "height": last["y"] + last["height"] + MARGIN}
        page.screenshot(path=out, full_page=True, clip=clip)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", default=Path(__file__).parents[1] / "docs/images/report.png")
    out = Path(parser.parse_args().out).resolve()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for command in COMMANDS:
            if code := cli.main(command.split()):
                raise SystemExit(code)
        photograph(Path(folder, "emails", "report.html"), out)


if __name__ == "__main__":
    main()
