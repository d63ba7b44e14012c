"""Run each page's Python examples, top to bottom, as one script in an empty folder."""

import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

DOCS = Path(__file__).parent
EXAMPLES = {
    page.relative_to(DOCS.parent).as_posix(): blocks
    for page in [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, tmp_path):
    script = "\n".join(EXAMPLES[page])
    # A line that ends with this comment is left out where its backend is not installed.
    lacking = [name for name in ("torch", "jax") if not find_spec(name)]
    marks = tuple(f"# needs the extra {name}" for name in lacking)
    lines = [line for line in script.splitlines() if not line.endswith(marks)]
    (tmp_path / "example.py").write_text("\n".join(lines), "utf-8")
    environment = os.environ | {"MPLBACKEND": "agg"}
    result = subprocess.run(
        [sys.executable, "example.py"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    if len(lines) < len(script.splitlines()):
        pytest.skip(f"The rest passed, but some lines need {' or '.join(lacking)}.")
