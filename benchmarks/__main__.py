"""Measure again what docs/benchmarks/core.md shows, and write its tables and figures in place.

A marker in the page, such as `<!-- search alone -->`, names a module and its arguments. What that
prints replaces the text up to `<!-- end -->`.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

PAGE = Path("docs/benchmarks/core.md")
BLOCK = re.compile(r"<!-- (?!end )(.+?) -->\n.*?<!-- end -->", re.DOTALL)


def refresh(command: str) -> None:
    print(f"python -m benchmarks.{command}", flush=True)
    arguments = [sys.executable, "-m", *f"benchmarks.{command}".split()]
    tables = subprocess.run(arguments, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()
    print(tables, flush=True)
    block = f"<!-- {command} -->\n\n{tables}\n\n<!-- end -->"
    PAGE.write_text(BLOCK.sub(lambda old: block if old[1] == command else old[0], PAGE.read_text()))


def main() -> None:
    commands = BLOCK.findall(PAGE.read_text())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("starts", nargs="*", help=f"run only markers that start so: {commands}")
    starts = parser.parse_args().starts or [""]
    for start in starts:
        if not (chosen := [command for command in commands if command.startswith(start)]):
            parser.error(f"no marker starts with {start!r}")
        for command in chosen:
            refresh(command)


if __name__ == "__main__":
    main()
