import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import records

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text("utf-8")
]


def test_the_wheel_holds_three_packages_and_their_data(tmp_path):
    for name in ("ctrl_agents", "envs", "conf"):
        shutil.copytree(ROOT / name, tmp_path / name)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    names = zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))).namelist()
    assert {name.split("/")[0] for name in names if "dist-info" not in name} == {
        "ctrl_agents",
        "ctrl_envs",
        "ctrl_conf",
    }
    assert {f"ctrl_conf/{path.relative_to(ROOT / 'conf')}" for path in ROOT.glob("conf/**/*.yaml")} <= set(names)
    assert "ctrl_agents/cli/report.html" in names


@pytest.mark.filterwarnings("error::ctrl_agents.DataWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_docs_examples_run(page, tmp_path, monkeypatch, rough_drift):
    monkeypatch.chdir(tmp_path)
    blocks, namespace = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S), {}
    for block in blocks:
        exec(compile(block, page.name, "exec"), namespace)
    assert len(namespace) > 1


def test_the_docs_links_and_test_names_exist():
    tests = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/*.py"))
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        text = page.read_text("utf-8")
        assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http|#)([^)#]+)", text)), page
        assert [name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}(" not in tests] == []


def test_the_docs_tables_are_those_of_the_results():
    page = (ROOT / "docs/benchmarks.md").read_text("utf-8")
    assert records.drawn(page) == page
    assert {name for _, name, _ in records.TABLE.findall(page)} == {path.stem for path in records.FOLDER.glob("*.json")}
