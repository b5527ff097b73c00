"""A digest of the user's own code in a run, which a resumed private run must find unchanged."""

import hashlib
import inspect
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dptorch._utils.importing import locate
from dptorch.config.keys import Config
from dptorch.config.objects import IN_MEMORY

_DIGEST_LENGTH = 16
_LIBRARIES = ("dptorch", "torch", "builtins")  # the first two have versions, which are compared instead


def digest_of_own_code(config: Config) -> str:
    """Return a digest of the user's algorithm, model, loss, data and network conditions.

    Code that a key names counts with its whole file. An object that ``fit`` was given counts with the source of its
    own functions and with the plain values that it holds or refers to, since the script around it changes when
    ``resume=True`` is added.
    """
    digest = hashlib.sha256()
    for file in _named_files(config):
        digest.update(file.read_bytes())
    objects = config.objects
    for given in (objects.algorithm, objects.loss, objects.collate, objects.compressor, *_layers(objects.module)):
        if given is not None:
            digest.update("".join(_describe(given)).encode())
    if isinstance(objects.loss, nn.Module):  # torch's losses keep their class weights in buffers
        digest.update(repr(_plain_values(objects.loss.state_dict())).encode())
    return digest.hexdigest()[:_DIGEST_LENGTH]


def _named_files(config: Config) -> Iterator[Path]:
    paths = (
        config.algorithm._target_,
        config.problem._target_,
        config.problem.loss,
        config.data._target_,
        config.data.collate,
        config.faults._target_,
        config.compression._target_,
    )
    for path in paths:
        if path and "." in path and not path.startswith("dptorch.") and not path.endswith(IN_MEMORY):
            file = getattr(inspect.getmodule(locate(path, "_target_")), "__file__", None)
            if file:
                yield Path(file)


def _layers(module: Any) -> list[Any]:
    return [] if module is None else list(module.modules())


def _describe(given: Any) -> Iterator[str]:
    """Yield the source of a function, a class or an instance's class, and the plain values that an instance holds."""
    if isinstance(given, partial):
        yield repr(_plain_values(dict(enumerate(given.args)) | given.keywords))
        yield from _describe(given.func)
    elif inspect.isroutine(given):
        yield from _describe_function(given)
    elif isinstance(given, type):
        own_classes = [base for base in given.__mro__ if base.__module__.partition(".")[0] not in _LIBRARIES]
        for base in own_classes:
            yield repr(_plain_values(vars(base)))
            for member in filter(inspect.isfunction, vars(base).values()):
                yield from _describe_function(member)
    else:
        yield repr(_plain_values(getattr(given, "__dict__", {})))
        yield from _describe(type(given))


def _describe_function(function: Any) -> Iterator[str]:
    """Yield a function's source, and the plain values among its defaults and the outer variables that it names."""
    yield _source(function)
    with suppress(TypeError, ValueError):  # it is built in, or an outer variable has no value yet
        defaults = {name: each.default for name, each in inspect.signature(function).parameters.items()}
        outer = inspect.getclosurevars(function)
        yield repr(sorted(_plain_values({**outer.globals, **outer.nonlocals, **defaults})))


def _plain_values(attributes: Any) -> list[tuple[str, str]]:
    """Return the text of each public attribute that is plain. A module's ``training`` is a mode, which ``fit`` sets."""
    public = {str(name): value for name, value in attributes.items() if not str(name).startswith("_")}
    texts = {name: _text_of(value) for name, value in public.items() if name != "training"}
    return [(name, text) for name, text in texts.items() if text is not None]


def _text_of(value: object) -> str | None:
    """Return a text that tells numbers, strings, arrays and sequences of them apart, and None for anything else."""
    if isinstance(value, Tensor) and value.layout == torch.strided and not nn.parameter.is_lazy(value):
        value = value.detach().cpu().flatten().contiguous().view(torch.uint8).numpy()
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        return hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, list | tuple):
        return repr([_text_of(entry) for entry in value]) if value else None
    return repr(value) if isinstance(value, int | float | str | np.number) else None


def _source(function: Any) -> str:
    with suppress(OSError, TypeError):  # it was typed at a prompt, or is built in
        return inspect.getsource(function)
    return function.__name__
