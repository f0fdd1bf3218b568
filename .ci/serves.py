"""Start `abm serve` with the given command, and check in a browser that its page draws."""

import json
import subprocess
import sys
from pathlib import Path

# Not through PYTHONPATH, which would hand the checkout to the server too.
sys.path.insert(0, str(Path(__file__).parent.parent))
from benchmarks.dashboard import chromium, find_chromium

with subprocess.Popen(
    [sys.argv[1], "serve", "case33bw", "--port", "0", "--json"], stdout=subprocess.PIPE
) as server:
    try:
        url = json.loads(server.stdout.readline())["url"]
        with chromium(find_chromium()) as browser:
            page = browser.new_page()
            page.goto(url)
            page.locator(".diagram .bus").first.wait_for(timeout=120_000)
    finally:
        server.terminate()
