"""The benchmarks' results as small files, and the docs' tables drawn from them.

python scripts/records.py           lists each result, with its commit and whether its code has changed since
python scripts/records.py --write   also draws the tables of docs/ again
"""

import ast
import hashlib
import json
import os
import platform
import re
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
FOLDER, VERSION = ROOT / "docs" / "results", 1
TABLE = re.compile(r"(<!-- (\w+\.\w+) -->\n).*?(<!-- end -->)", re.S)
# Folders and modules that no figure depends on, those that only online learning runs, and those that only logs do.
ASIDE = {"cli", "export", "migrations", "persistence", "storage"}
ONLINE = {"horizon", "scout", "episodic", "soft", "novelty", "soap"}
OF_LOGS = {"logs", "control", "valuation", "cautious", "improving", "imagined", "on_paths", "controllers"}
OF_LOGS |= {"coarse_log", "ensemble", "outcomes", "rerun", "stack"}
# What a script, or one part of it, has no use for.
UNUSED = dict.fromkeys(["gymnasium", "robots", "speed", "dt", "deep"], OF_LOGS)
UNUSED |= dict.fromkeys(["running", "loops", "plants", "logs", "value"], ONLINE) | {"running.robots": set()}


def sources(name: str) -> list[Path]:
    """The code that the figures of `script` or `script.part` depend on."""
    unused = ASIDE | UNUSED.get(name, UNUSED.get(name.partition(".")[0], set()))
    paths = sorted([*ROOT.glob("ctrl_agents/**/*.py"), *ROOT.glob("envs/**/*.py")])
    return [path for path in paths if unused.isdisjoint(path.relative_to(ROOT).with_suffix("").parts)]


@cache
def logic(source: str) -> str:
    """Without its comments, docstrings and layout."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
            node.body = node.body[1:]
    return ast.unparse(tree)


def fingerprint(name: str) -> str:
    content = "".join(logic(path.read_text("utf-8")) for path in sources(name))
    return hashlib.sha256(content.encode()).hexdigest()[:12]


def provenance(name: str) -> dict[str, Any]:
    head = subprocess.run(["git", "rev-parse", "--short", "HEAD"], cwd=ROOT, capture_output=True, text=True).stdout
    cpu = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpu.read_text()) if cpu.exists() else None
    machine = f"{named[1] if named else platform.processor()}, {os.cpu_count()} cores"
    return {"version": VERSION, "commit": head.strip() or "unknown", "code": fingerprint(name), "machine": machine}


def write(
    name: str, origin: dict[str, Any], columns: list[str], rows: list[list[str]], seeds: list[int] | None
) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    head = json.dumps({**origin, "seeds": seeds, "columns": columns}, ensure_ascii=False)[:-1]
    body = ",\n".join(f" {json.dumps(row, ensure_ascii=False)}" for row in rows)
    (FOLDER / f"{name}.json").write_text(f'{head}, "rows": [\n{body}\n]}}\n', "utf-8")


def read(name: str) -> dict[str, Any]:
    return json.loads((FOLDER / f"{name}.json").read_text("utf-8"))


def drawn(page: str) -> str:
    """The page with each table between `<!-- script.part -->` and `<!-- end -->` as its file has it."""

    def table(found: re.Match[str]) -> str:
        record = read(found[2])
        lines = [record["columns"], ["---"] * len(record["columns"]), *record["rows"]]
        cells = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        return f"{found[1]}{cells}\nMeasured at commit {record['commit']}.\n{found[3]}"

    return TABLE.sub(table, page)


def main() -> None:
    for page in ROOT.glob("docs/*.md") if "--write" in sys.argv else ():
        page.write_text(drawn(page.read_text("utf-8")), "utf-8")
    for path in sorted(FOLDER.glob("*.json")):
        record, (script, part) = read(path.stem), path.stem.split(".")
        status = "current" if record["code"] == fingerprint(path.stem) else "stale  "
        print(f"{status}  {record['commit'][:7]}  python scripts/benchmark_{script}.py {part}")


if __name__ == "__main__":
    main()
