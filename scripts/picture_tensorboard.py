"""Photograph TensorBoard's first screen, for docs/tensorboard.md. It needs Chromium on the PATH.

    python scripts/picture_tensorboard.py [--logdir runs] [--out docs/images/tensorboard.png]

With no --logdir, it plays a simulated shop with three offers.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright
from tensorboard.program import TensorBoard

from ksieb_torch import KSiege
from ksieb_torch.stream import Simulation, play

FEATURES = ["age", "visits", "basket", "days since order", "distance", "hour"]
OFFERS = {
    "discount": [0, 0, -1, 2, 0, 0],
    "free delivery": [0, 0, 1, 0, 2, 0],
    "gift": [1, 2, 0, 0, 0, 0],
}
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


def play_shop(folder):
    size = {"n_features": len(FEATURES), "n_arms": len(OFFERS), "seed": 0}
    shop = Simulation(**size, noise=0.3, link="common", directions=list(OFFERS.values()))
    policy = KSiege(**size, arm_names=list(OFFERS), feature_names=FEATURES)
    play(policy, shop, 5_000, 10, log_dir=Path(folder) / "shop")


def photograph(logdir, out, width, height):
    server = TensorBoard()
    server.configure(logdir=str(logdir), host="127.0.0.1", port=0, load_fast="false")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(viewport={"width": width, "height": height})
        page.goto(server.launch())
        page.wait_for_selector("image-card img")
        page.wait_for_timeout(3_000)  # The charts give no sign that they are drawn.
        page.screenshot(path=out)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--logdir")
    parser.add_argument("--out", default=Path(__file__).parents[1] / "docs/images/tensorboard.png")
    parser.add_argument("--size", type=int, nargs=2, default=(1680, 800), metavar=("W", "H"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.logdir is None:
            play_shop(folder)
        photograph(arguments.logdir or folder, arguments.out, *arguments.size)


if __name__ == "__main__":
    main()
