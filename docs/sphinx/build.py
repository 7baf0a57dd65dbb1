"""Build the manual into site/. Any broken link, missing page or failed tutorial fails the build.

The sources are laid out under build/, where a tutorial's output is kept until its script changes.
"""

import argparse
import os
import re
import shutil
from pathlib import Path

import gallery
import pages
import reference
from sphinx.cmd.build import build_main

SITE = pages.ROOT / "site"
_REMOTE = re.compile(r'(?:\bsrc|<link\b[^>]*\bhref)="((?:https?:)?//[^"]*)"')


def lay_out(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    listed = {f"{topic}/{name}" for name, (topic, _) in gallery.folders().items()}
    kept = folder / "tutorials"
    built = {f"{path.parent.name}/{path.stem}" for path in kept.glob("*/*.py")}
    for path in folder.iterdir():
        if path != kept or built - listed:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    for name, content in {**pages.sources(), **gallery.sources(), **reference.sources()}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "only", nargs="*", help="the tutorials to run, or none; by default, all of them"
    )
    only = parser.parse_args().only
    if unknown := set(only) - {"none", *gallery.folders()}:
        parser.error(f"no tutorial is called {', '.join(sorted(unknown))}")
    os.environ["PYROMF_TUTORIALS"] = rf"\b({'|'.join(only or gallery.folders())})\.py$"

    work = pages.ROOT / "build" / ("docs-small" if os.environ.get("PYROMF_SMALL") else "docs")
    lay_out(work / "source")
    shutil.rmtree(SITE, ignore_errors=True)
    options = ["--fresh-env", "--fail-on-warning", "--conf-dir", str(Path(__file__).parent)]
    status = build_main([*options, "-d", str(work / "doctrees"), str(work / "source"), str(SITE)])
    for page in SITE.rglob("*.html"):
        if remote := _REMOTE.search(page.read_text(encoding="utf-8")):
            raise SystemExit(f"{page} loads {remote[1]}. The site must work with no network.")
    return status


if __name__ == "__main__":
    raise SystemExit(main())
