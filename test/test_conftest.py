"""A run does not pass by skipping what it must test."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

SKIPS = {
    "test_module.py": "import pytest\npytest.skip('needs chromium', allow_module_level=True)",
    "test_function.py": "import pytest\ndef test(): pytest.skip('needs chromium')",
    "test_other.py": "import pytest\ndef test(): pytest.skip('needs root')",
}


@pytest.mark.parametrize(
    ("arguments", "summary"),
    [
        (["test_module.py"], "1 skipped in"),
        (
            ["--must-run=chromium", "--continue-on-collection-errors"],
            "1 failed, 1 skipped, 1 error",
        ),
    ],
)
def test_an_empty_run_or_a_forbidden_skip_fails(tmp_path, monkeypatch, arguments, summary):
    monkeypatch.delenv("PYTEST_ADDOPTS", raising=False)
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    shutil.copy(Path(__file__).with_name("conftest.py"), tmp_path)
    for name, code in SKIPS.items():
        (tmp_path / name).write_text(code)
    command = [sys.executable, "-m", "pytest", *arguments]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 1 and re.search(summary, result.stdout)
