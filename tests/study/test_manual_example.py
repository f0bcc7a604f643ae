"""The manual's example runs, and gives the quantities that its page lists."""

import re

from studies import ROOT, edited, results, run


def test_the_manuals_example_runs_and_its_quantities_are_listed(tmp_path):
    page = (ROOT / "docs" / "study-files.md").read_text(encoding="utf-8")
    example = re.search(r"```toml\n(.*?)```", page, flags=re.S)[1]
    findings = run(tmp_path, edited(example, "seed = 1", "seed = 1\ndraws = 20"))
    assert findings.warnings == ()
    listed = re.findall(r"^\| `(\w+)` \|", page.partition("| `quantity` |")[2], flags=re.M)
    assert set(results(findings).index.get_level_values("quantity")) == set(listed)
