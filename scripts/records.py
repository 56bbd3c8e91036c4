"""The benchmarks' results as small files, and the docs' tables drawn from them.

python scripts/records.py           lists each result, with its commit and whether the code has changed since
python scripts/records.py --write   also draws the tables of docs/ again
"""

import hashlib
import json
import os
import platform
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
FOLDER, VERSION = ROOT / "docs" / "results", 1
ASIDE = {"cli", "export.py", "migrations.py", "persistence.py", "storage.py"}  # no figure depends on these
TABLE = re.compile(r"(<!-- (\w+\.\w+) -->\n).*?(<!-- end -->)", re.S)


def fingerprint() -> str:
    """Of the code that the figures depend on."""
    paths = [*ROOT.glob("ctrl_agents/**/*.py"), *ROOT.glob("envs/**/*.py")]
    content = b"".join(path.read_bytes() for path in sorted(paths) if ASIDE.isdisjoint(path.relative_to(ROOT).parts))
    return hashlib.sha256(content).hexdigest()[:12]


def provenance() -> dict[str, Any]:
    head = subprocess.run(["git", "rev-parse", "--short", "HEAD"], cwd=ROOT, capture_output=True, text=True).stdout
    cpu = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpu.read_text()) if cpu.exists() else None
    machine = f"{named[1] if named else platform.processor()}, {os.cpu_count()} cores"
    return {"version": VERSION, "commit": head.strip() or "unknown", "code": fingerprint(), "machine": machine}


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
    code = fingerprint()
    for path in sorted(FOLDER.glob("*.json")):
        record, (script, part) = read(path.stem), path.stem.split(".")
        status = "current" if record["code"] == code else "stale  "
        print(f"{status}  {record['commit'][:7]}  python scripts/benchmark_{script}.py {part}")


if __name__ == "__main__":
    main()
