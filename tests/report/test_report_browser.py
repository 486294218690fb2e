import html
import json
import os
import re
import shutil
import subprocess

import pytest

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]

# Chromium's window cannot be as narrow as a phone, but a frame can.
FRAMES = """<!DOCTYPE html><meta charset="utf-8"><pre id="found"></pre>
<iframe style="width: 360px; height: 740px" srcdoc="{page}"></iframe>
<iframe style="width: 1200px; height: 800px" srcdoc="{page}"></iframe>
<script>
const screens = [...document.querySelectorAll("iframe")];
onload = () => found.textContent = JSON.stringify(screens.map(frame => {{
  const page = frame.contentDocument, root = page.documentElement;
  const folded = page.querySelector("details.checks img").checkVisibility();
  page.querySelectorAll("summary").forEach(summary => summary.parentNode.open || summary.click());
  return {{
    folded: !folded,
    overflow: root.scrollWidth - root.clientWidth,
    shown: [...page.images].map(image => image.naturalWidth > 0 && image.checkVisibility()),
    requests: frame.contentWindow.performance.getEntriesByType("resource").map(r => r.name),
    cut: [...page.querySelectorAll(".scroll")].filter(x => x.scrollWidth > x.clientWidth).length,
    stacked: page.images[0].clientHeight > page.images[0].clientWidth,
    picture_end: page.querySelector("figure").getBoundingClientRect().bottom,
  }};
}}));
</script>"""


@pytest.fixture
def chromium(tmp_path):
    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no chromium on PATH")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [program, *FLAGS, *as_root, f"--user-data-dir={tmp_path / 'profile'}"]

    def run(option, path):
        arguments = [*command, option, path.as_uri()]
        return subprocess.run(arguments, capture_output=True, check=True, timeout=180).stdout

    return run


def test_the_report_reads_on_a_phone_and_a_desk_with_no_network(report, chromium, tmp_path):
    # Without the page's own ban, a request would really be made, and so be seen.
    source = re.sub("<meta http-equiv.*?>", "", report.path.read_text(encoding="utf-8"))
    frames = tmp_path / "frames.html"
    frames.write_text(FRAMES.format(page=html.escape(source)), encoding="utf-8")
    dom = chromium("--dump-dom", frames).decode()
    phone, desk = json.loads(re.search('<pre id="found">(.*?)</pre>', dom)[1])
    for screen in (phone, desk):
        assert screen["folded"] and screen["overflow"] == 0 and screen["requests"] == []
        assert screen["cut"] == 0
        assert screen["shown"] == [True] * len(report.values("src"))
    assert desk["picture_end"] < 800 and phone["stacked"] and not desk["stacked"]


@pytest.mark.slow
def test_the_report_prints(report, chromium, tmp_path):
    pdf = tmp_path / "report.pdf"
    chromium(f"--print-to-pdf={pdf}", report.path)
    assert 3 <= len(re.findall(rb"/Type /Page\b", pdf.read_bytes())) <= 20
