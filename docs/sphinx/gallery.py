"""The tutorials, from the percent format to that of sphinx-gallery, in the order of their list."""

import re
import warnings
from pathlib import Path

import pandas

TUTORIALS = Path(__file__).parents[2] / "tutorials"
_ROW = re.compile(r"^\|([^|]*)\| \[\w+\]\((\w+)\.py\)", re.MULTILINE)
_HEADING = re.compile(r"^(#+) (.*)$", re.MULTILINE)
_INTRODUCTION = """\
Each tutorial is shown with its output and its pictures, and ends with a notebook and a script to
download. Some need an extra, such as `pip install ".[wing]"` in a clone, and say so.
"""


def folders() -> dict[str, tuple[str, str]]:
    """Each tutorial's folder in the gallery and its topic, from the table in their README."""
    found, number, topic = {}, 0, ""
    for cell, name in _ROW.findall((TUTORIALS / "README.md").read_text()):
        if cell.strip():
            number, topic = number + 1, cell.strip()
        found[name] = (f"{number}-{topic.lower().replace(' ', '-')}", topic)
    if missing := {path.stem for path in TUTORIALS.glob("*.py")} - set(found):
        raise SystemExit(f"List {', '.join(sorted(missing))} in tutorials/README.md.")
    return found


class Listed:
    """Sorts a folder's scripts for sphinx-gallery."""

    def __init__(self, folder: str) -> None:
        self.names = list(folders())

    def __call__(self, file: str) -> int:
        return self.names.index(Path(file).stem)


def plain_output(*_: object) -> None:
    """Before each tutorial: print tables whole, and warnings without the builder's paths."""
    pandas.set_option("display.max_columns", None, "display.width", 120)
    warnings.formatwarning = lambda message, kind, *_, **__: f"{kind.__name__}: {message}\n"


def heading(title: str, level: int = 1) -> str:
    return f"{title}\n{'=-~'[level - 1] * len(title)}"


def _prose(cell: str) -> str:
    text = re.sub(r"^# ?", "", cell.strip(), flags=re.MULTILINE)
    return _HEADING.sub(lambda found: heading(found[2], len(found[1])), text)


def _script(source: str) -> str:
    _, *parts = re.split(r"^# %%(.*)\n", source, flags=re.MULTILINE)
    (_, opening), *cells = zip(parts[::2], parts[1::2], strict=True)
    blocks = [f'r"""\n{_prose(opening)}\n"""\n\n# sphinx_gallery_thumbnail_number = -1']
    for kind, cell in cells:
        if "markdown" in kind:
            blocks.append("# %%\n" + "\n".join(f"# {line}" for line in _prose(cell).splitlines()))
        else:
            blocks.append(cell.strip())
    return "\n\n".join(blocks) + "\n"


def sources() -> dict[str, str]:
    """The text of each file that sphinx-gallery reads, by its path."""
    files = {"scripts/GALLERY_HEADER.rst": f"{heading('Tutorials')}\n\n{_INTRODUCTION}"}
    for name, (folder, topic) in folders().items():
        files[f"scripts/{folder}/GALLERY_HEADER.rst"] = heading(topic, 2) + "\n"
        files[f"scripts/{folder}/{name}.py"] = _script((TUTORIALS / f"{name}.py").read_text())
    return files
