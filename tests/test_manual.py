"""Run every example, and every Python block of the README and the manual, as a user would."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.manual

ROOT = Path(__file__).parent.parent
EXAMPLES = [
    *sorted((ROOT / "examples").glob("*.py")),
    *(ROOT / f"examples/benchmarks/{name}.py" for name in ("run", "large_stiff", "constrained")),
]


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M))


PAGES = [page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))) if code_of(page)]


def run(script, folder):
    environment = os.environ | {"MPLBACKEND": "agg", "XLA_FLAGS": ""}
    done = subprocess.run(
        [sys.executable, script], cwd=folder, env=environment, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.name)
def test_an_example_runs_and_reports_numbers(script, tmp_path):
    output = run(script, tmp_path)
    assert re.search(r"\d", output) and not re.search(r"\bnan\b", output), output


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_the_code_of_a_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text(code_of(page), encoding="utf-8")
    run("page.py", tmp_path)
