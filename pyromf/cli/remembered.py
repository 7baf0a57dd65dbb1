"""What a model last said of a study, kept beside it so that `status` need not fit one.

The file is only a cache: it is ignored once there is a new result, and may be deleted.
"""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyromf
from pyromf.cli.project import Project
from pyromf.core import limits
from pyromf.core.errors import InputError
from pyromf.study.denoising import Estimate
from pyromf.study.study import Study

_ERRORS = "error_near_best", "error_over_box"


def recall(project: Project, study: Study) -> dict[str, Any] | None:
    """Give the study any estimates that still hold, and return any such findings, as JSON."""
    with suppress(OSError, InputError, ValueError, TypeError, KeyError, AttributeError):
        kept = json.loads(limits.read_bytes(_path(project), limits.TABLE_BYTES))
        if kept["of"] != _digest(project, study):
            return None
        if kept["estimates"]:
            study.engine.known(study.engine.trials())["estimates"] = {
                int(trial): {name: Estimate(*map(float, row)) for name, row in each.items()}
                for trial, each in kept["estimates"].items()
            }
        if found := kept["findings"]:
            numbers = [each for key in _ERRORS for each in found[key].values()]
            numbers += found["gain_interval"] or ()
            return found if all(isinstance(each, float | None) for each in numbers) else None
    return None


def remember(project: Project, study: Study, recalled: dict[str, Any] | None = None) -> None:
    """Keep whatever the study has had to fit, if its folder can be written."""
    known = study.engine.known(study.engine.trials())
    findings = vars(known["findings"]) if "findings" in known else recalled
    # Most commands judge noisy runs by the default model, so those of another would not agree.
    estimates = None if project.spec.model or project.spec.priors else known.get("estimates")
    if (findings or estimates) and project.storage.exists():
        kept = {"of": _digest(project, study), "estimates": estimates, "findings": findings}
        with suppress(OSError, InputError):
            limits.write_atomically(_path(project), json.dumps(kept).encode())


def _path(project: Project) -> Path:
    return project.storage.with_name(f".{project.storage.name}.cache")


def _digest(project: Project, study: Study) -> str:
    storage, spec = study.engine.storage, project.spec
    runs = [vars(trial) for trial in study.engine.trials() if trial.state != "pending"]
    fitted = study.seed, storage.setting("problem"), spec.model, spec.priors, runs
    parts = pyromf.__version__, fitted
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()
