"""The file of a saved fit: safetensors, with a JSON header. It holds numbers, never code."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import safetensors.torch
import torch
from torch import Tensor
from torch.distributions import Transform, transforms

from pyromf.core.data import Data
from pyromf.core.errors import InputError, MissingCode, reading
from pyromf.core.limits import write_atomically
from pyromf.core.space import Space
from pyromf.gp import kernels
from pyromf.gp.covariance import STORED
from pyromf.gp.transforms import Asinh, Observation, ShiftedLog
from pyromf.inference.diagnostics import diagnose
from pyromf.inference.result import Inference, settled
from pyromf.inference.settings import Given, settings_for
from pyromf.posterior.fitted import Fitted

# What an older format lacks reads as none: in 1, transforms, likelihoods and kernel objects; in 2,
# gradients, an output's bounds and the tails' effective sample size.
VERSION = 3
_KEY = "pyromf"
# Distributions that their `arg_constraints` describe in full.
DISTRIBUTIONS = (
    "Beta", "Cauchy", "Chi2", "Exponential", "Gamma", "Gumbel", "HalfCauchy", "HalfNormal",
    "InverseGamma", "Laplace", "LogNormal", "Logistic", "Normal", "Pareto", "StudentT", "Uniform",
    "Weibull",
)  # fmt: skip
# Transforms, each with the attributes that are its arguments.
TRANSFORMS: dict[type, tuple[str, ...]] = {
    ShiftedLog: ("pole", "side", "low", "high"),
    Asinh: ("limit", "width"),
    transforms.AffineTransform: ("loc", "scale"),
    transforms.ComposeTransform: ("parts",),
    transforms.ExpTransform: (),
    transforms.PowerTransform: ("exponent",),
    transforms.SigmoidTransform: (),
    transforms.SoftplusTransform: (),
    transforms.TanhTransform: (),
}


class Attachment(NamedTuple):
    """What an object that is built around a fit keeps in that fit's file: JSON and tensors."""

    header: dict[str, Any]
    tensors: dict[str, Tensor]


def encode(value: Any) -> Any:
    """A model or one of its settings as JSON."""
    kind = type(value).__name__
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [encode(each) for each in value]
    if isinstance(value, Mapping):
        return {"items": [[encode(key), encode(each)] for key, each in value.items()]}
    if isinstance(value, MissingCode):
        return {"code": value.name}
    if kind in DISTRIBUTIONS and type(value) is getattr(dist, kind):
        fields = {name: encode(getattr(value, name)) for name in value.arg_constraints}
        return {"distribution": kind, "fields": fields}
    if type(value) is dist.TransformedDistribution:
        fields = {
            "base_distribution": encode(value.base_dist),
            "transforms": encode(value.transforms),
        }
        if not holds_code(fields):
            return {"distribution": kind, "fields": fields}
    if isinstance(value, Transform) and (coded := _encode_transform(value)):
        return coded
    ours = type(value).__module__.startswith("pyromf.")
    if ours and (hasattr(value, "capabilities") or isinstance(value, kernels.Kernel)):
        fields = {
            each.name: encode(getattr(value, each.name)) for each in dataclasses.fields(value)
        }
        return {"kernel" if isinstance(value, kernels.Kernel) else "model": kind, "fields": fields}
    return {"code": getattr(value, "__name__", kind)}


def holds_code(encoded: Any) -> bool:
    """Whether some of what `encode` was given is the user's own code, which it only names."""
    return '"code":' in json.dumps(encoded)


def _encode_transform(value: Transform) -> dict[str, Any] | None:
    for inverse, each in enumerate([value, value.inv]):
        if type(each) in TRANSFORMS:
            fields = {name: encode(getattr(each, name)) for name in TRANSFORMS[type(each)]}
            if not holds_code(fields):
                return {"transform": type(each).__name__, "inverse": inverse, "fields": fields}
    return None


def decode(value: Any, models: Callable[[str], type]) -> Any:
    """The reverse of `encode`. It builds only the classes listed here, and `models`."""
    if isinstance(value, list):
        return [decode(each, models) for each in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"])
    if "items" in value:
        return {key: decode(each, models) for key, each in value["items"]}
    if "code" in value:
        return MissingCode(value["code"])
    fields = {name: decode(each, models) for name, each in value["fields"].items()}
    if "model" in value:
        return models(value["model"])(**fields)
    if "kernel" in value:
        return {kind.__name__: kind for kind in STORED}[value["kernel"]](**fields)
    if "transform" in value:
        tensors = {k: torch.as_tensor(v) for k, v in fields.items() if isinstance(v, np.ndarray)}
        built = {kind.__name__: kind for kind in TRANSFORMS}[value["transform"]](**fields | tensors)
        return built.inv if value["inverse"] else built
    if value["distribution"] == "TransformedDistribution":
        return dist.TransformedDistribution(**fields)
    kind = DISTRIBUTIONS[DISTRIBUTIONS.index(value["distribution"])]
    return getattr(dist, kind)(**{name: torch.as_tensor(each) for name, each in fields.items()})


def _digest(tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(tensors[name].numpy().tobytes())
    return digest.hexdigest()


def write(fitted: Fitted, path: str | os.PathLike[str], attached: Attachment | None = None) -> None:
    header, tensors = pack(fitted)
    if attached:
        tensors |= {f"attached/{name}": each for name, each in attached.tensors.items()}
    tensors = {name: each.detach().contiguous().clone() for name, each in tensors.items()}
    header = {"version": VERSION, "sha256": _digest(tensors), **header}
    header["attached"] = attached and attached.header
    write_atomically(path, safetensors.torch.save(tensors, {_KEY: json.dumps(header)}))


def pack(fitted: Fitted) -> Attachment:
    """A fit as JSON and tensors, for a file of its own or to go with another fit."""
    data, inference, settings = fitted.data, fitted.inference, fitted.settings
    tensors = {f"draws/{name}": values for name, values in inference.draws.items()}
    tensors |= {f"stats/{name}": values for name, values in inference.stats.items()}
    tensors |= {f"x/{level}": x for level, x in enumerate(data.xs)}
    tensors |= {f"range/{level}": torch.stack(pair) for level, pair in enumerate(data.ranges)}
    tensors |= _outputs(data)
    if data.latent:  # the runs as they were given, too
        tensors |= {f"runs/{name}": each for name, each in _outputs(fitted.runs).items()}
    if inference.elbo is not None:
        tensors["elbo"] = inference.elbo
    if inference.weigh:
        tensors["log_weight"] = inference.weigh()
    header = {
        "class": type(fitted.model).__name__,
        "model": encode(fitted.model),
        "options": encode({"method": settings.method, **vars(settings)}),
        "data": {
            name: getattr(data, name) for name in ("inputs", "outputs", "fidelities", "named")
        },
        "bounds": encode(data.bounds),
        "observation": encode(list(vars(fitted.observation).values())),
        "space": data.space and data.space.describe(),
        "own_values": data.own_values,
        "stated": data.stated,
        "logged": data.logged,
        "checks": diagnose(inference).plain() if inference.checks else None,
        "sites": list(inference.draws),
        "count": inference.count,
        "chains": inference.chains,
        "seconds": fitted.seconds,
    }
    return Attachment(header, tensors)


def _outputs(data: Data) -> dict[str, Tensor]:
    each = {name: getattr(data, name) for name in ("y", "noise", "center", "scale", "gradients")}
    return {name: values for name, values in each.items() if values is not None}


def _open(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The header and tensors, or an error that says what is wrong with the file."""
    try:
        with open(path, "rb") as file:
            start = file.read(64)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    signature = b'{"__metadata__":{"' + _KEY.encode() + b'":'
    # It opens with the header's length, in 8 bytes of which the last 5 are zero.
    if any(start[3:8]) or not signature.startswith(start[8:][: len(signature)]):
        raise InputError(f"{path} is not a pyromf posterior. Give a file that post.save wrote.")
    try:
        with safetensors.safe_open(os.fspath(path), "pt") as stored:
            header = json.loads(stored.metadata()[_KEY])
            tensors = {name: stored.get_tensor(name).clone() for name in stored.keys()}  # noqa: SIM118
    except safetensors.SafetensorError:
        raise InputError(f"{path} is truncated. Copy it again, or save the fit again.") from None
    if header["version"] > VERSION:
        raise InputError(
            f"{path} comes from a newer pyromf: its format is {header['version']}, and this one "
            f"reads up to {VERSION}. Upgrade pyromf."
        )
    if header["sha256"] != _digest(tensors):
        raise ValueError("its checksum is wrong")
    return header, tensors


def read(
    path: str | os.PathLike[str], models: Callable[[str], type]
) -> tuple[str, Fitted, Attachment | None]:
    """The name of the model's class, the fit and any attachment. The model may be `MissingCode`."""
    with reading(path, "Save the fit again."):
        header, tensors = _open(path)
        fitted, more = unpack(header, tensors, models), within("attached", tensors)
        return header["class"], fitted, Attachment(header["attached"], more) if more else None


def within(folder: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The tensors named "folder/...", by the rest of their names."""
    start = f"{folder}/"
    return {k.removeprefix(start): v for k, v in tensors.items() if k.startswith(start)}


def unpack(
    header: dict[str, Any], tensors: dict[str, Tensor], models: Callable[[str], type]
) -> Fitted:
    """The reverse of `pack`."""
    draws = {name: tensors[f"draws/{name}"] for name in header["sites"]}
    stats = within("stats", tensors)
    weigh = partial(torch.clone, tensors["log_weight"]) if "log_weight" in tensors else None
    elbo, checks = tensors.get("elbo"), settled(header.get("checks"))
    count, chains = header["count"], header["chains"]
    inference = Inference(draws, count, chains, stats, elbo, weigh, checks=checks)
    options = decode(header["options"], models)
    settings = Given() if options["method"] == Given.method else settings_for(**options)
    model, data = decode(header["model"], models), _data(header, tensors)
    observation = Observation(*decode(header.get("observation", []), models))
    runs = None
    if given := within("runs", tensors):
        runs = _data(header, tensors | given)
        logged = tuple(header.get("logged", ()))
        data = data.replace(latent=True, student=observation.student, logged=logged)
    return Fitted(model, data, inference, settings, header["seconds"], observation, runs)


def _data(header: dict[str, Any], tensors: dict[str, Tensor]) -> Data:
    """The data with the scales that it was saved with: the draws rest on them."""
    names = header["data"]
    levels = range(len(names["fidelities"]))
    xs = [tensors[f"x/{level}"] for level in levels]
    ys, noises = (tensors[name].split([len(x) for x in xs]) for name in ("y", "noise"))
    return Data.from_parts(
        **{key: tuple(names[key]) for key in ("inputs", "outputs", "fidelities")},
        xs=xs, ys=ys, noises=noises, center=tensors["center"], scale=tensors["scale"],
        gradients=tensors.get("gradients"), stated=tuple(header.get("stated", ())),
        named=names["named"], own_values=header.get("own_values", False),
        space=Space.restore(header["space"]) if header.get("space") else None,
        bounds=header["bounds"] and np.array(header["bounds"]["array"]),
        ranges=[tuple(tensors[f"range/{level}"]) for level in levels],
    )  # fmt: skip
