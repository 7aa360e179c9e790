"""docs/results.md is what scripts/tables.py makes of docs/results.json."""

import json
import runpy

from helpers import ROOT


def test_the_page_shows_every_recorded_run():
    results = json.loads((ROOT / "docs/results.json").read_bytes())
    page = runpy.run_path(str(ROOT / "scripts/tables.py"))["page"](results)
    assert page == (ROOT / "docs/results.md").read_text(encoding="utf-8")
    assert all(f"| {run['problem']} | {run['dim']:,} |" in page for run in results["runs"])
