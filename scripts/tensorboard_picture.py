"""Take the manual's screenshot of TensorBoard, from the runs of its page. It needs Chromium on the PATH."""

import contextlib
import os
import shutil
import subprocess
import tempfile

from manual import ROOT, run
from PIL import Image
from tensorboard.program import TensorBoard

WINDOW = 1440, 940  # in pixels, with room for two cards in a row
QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]


def main() -> None:
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        raise SystemExit("Chromium is not on the PATH.")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        list(run(ROOT / "docs" / "how-to" / "tensorboard.md"))
        board = TensorBoard()
        board.configure(logdir="runs", host="127.0.0.1", port=0, load_fast="false", reload_interval=0)
        command = [browser, "--headless", *QUIET, f"--user-data-dir={folder}/profile", "--virtual-time-budget=20000"]
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            command.append("--no-sandbox")  # Chromium does not start as root without it.
        command += [f"--window-size={WINDOW[0]},{WINDOW[1]}", "--screenshot=screen.png", board.launch()]
        subprocess.run(command, check=True, capture_output=True, timeout=300)
        picture = Image.open("screen.png").convert("RGB").quantize()
        picture.save(ROOT / "docs" / "pictures" / "tensorboard.png", optimize=True)


if __name__ == "__main__":
    main()
