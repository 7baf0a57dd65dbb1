"""Every tutorial runs, at a small size, and ends in a picture."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

TUTORIALS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.py"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_tutorial(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYROMF_SMALL", "1")
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gcf()))
    assert path.read_text().startswith("# %% [markdown]")
    runpy.run_path(str(path), run_name="__main__")
    shown[-1].canvas.draw()
    assert any(ax.has_data() for ax in shown[-1].axes)
