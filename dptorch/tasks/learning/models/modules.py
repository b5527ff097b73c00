"""Making a run's ``nn.Module``, and running a finished one on many records."""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from dptorch._utils.digests import tensor_digest
from dptorch._utils.global_generators import seed_torch
from dptorch._utils.importing import construct, locate
from dptorch.comm.network import Network
from dptorch.config.keys import Config
from dptorch.data.torch_datasets import Source
from dptorch.errors import InputError
from dptorch.problems.neural.functional_module import FunctionalModule, copy_of
from dptorch.problems.neural.validators import is_batch_norm
from dptorch.tasks.learning.models.outputs import main_output

RECORDS_AT_A_TIME = 512
_SHORT_DIGEST = 4  # characters: enough to show a mismatch


def make_module(maker: str | None, args: dict[str, Any], shape: tuple[int, ...], outputs: int) -> nn.Module:
    """Call the ``maker`` at a dotted path. If it has arguments named ``shape`` or ``outputs``, it is given them."""
    make = locate(maker, "problem._target_")
    wanted = inspect.signature(make).parameters if callable(make) else {}
    sizes = {name: value for name, value in (("shape", shape), ("outputs", outputs)) if name in wanted}
    module = construct(make, "problem.args", **sizes | args)
    if not isinstance(module, nn.Module):
        raise InputError(f"problem._target_ must make an nn.Module, not a {type(module).__name__}.")
    return module


def starting_module(config: Config, network: Network, shape: tuple[int, ...], outputs: int, blank: Any) -> nn.Module:
    """Return the module that the agents start from, which is the same on every rank.

    Args:
        config: The settings.
        network: The agents' network.
        shape: The shape of one record.
        outputs: The number of outputs.
        blank: A made-up input, from which lazy layers learn their sizes.
    """
    torch.manual_seed(config.public_seed)
    given = config.objects.module
    if given is None:
        module = make_module(config.problem._target_, config.problem.args, shape, outputs)
    else:
        module = copy_of(given)
        if not module.training:  # layers that were put in eval mode one by one stay so
            _switch_to_training(module)
    seed_torch(config.public_seed // 2 + 1 + network.rank)
    if any(map(nn.parameter.is_lazy, module.parameters())):
        _materialise(module, blank)
    size = sum(weight.numel() for weight in module.parameters() if weight.requires_grad)
    config.limits.check("cells", size * network.rows, "The agents' parameters")
    if given is not None and network.ranks > 1:
        _start_as_rank_zero(module.to(network.device), network)
    return module


def _switch_to_training(module: nn.Module) -> None:
    """Put a module in training mode, but for any batch normalisation whose weights are frozen."""
    module.train()
    for layer in filter(is_batch_norm, module.modules()):
        weights = list(layer.parameters(recurse=False))
        if weights and not any(weight.requires_grad for weight in weights):
            layer.eval()


def freeze_pretrained_norms(module: nn.Module) -> list[str]:
    """Put each batch normalisation that has learned its statistics in eval mode, and return a note if there is one."""
    count = 0
    for layer in filter(is_batch_norm, module.modules()):
        variances = getattr(layer, "running_var", None)
        if layer.training and isinstance(variances, Tensor) and (variances != 1).any():
            layer.eval()
            count += 1
    return [f"{count} layers of batch normalisation keep their pretrained statistics, as a budget needs"] * (count > 0)


@torch.no_grad()
def _materialise(module: nn.Module, blank: Any) -> None:
    """Run a module with lazy layers once, so that they make their weights."""
    dtype = next(module.parameters()).dtype
    modes = [(layer, layer.training) for layer in module.modules()]
    module.eval()(tree_map_only(Tensor, lambda t: t.to("cpu", dtype) if t.is_floating_point() else t.cpu(), blank))
    for layer, was_training in modes:
        layer.training = was_training


@torch.no_grad()
def _start_as_rank_zero(module: nn.Module, network: Network) -> None:
    """Give every rank the trainable weights of rank 0, as DDP does. What is not trained is compared, and never sent."""
    untrained = [*(weight for weight in module.parameters() if not weight.requires_grad), *module.buffers()]
    digest = tensor_digest(*untrained)[:_SHORT_DIGEST]
    network.require_agreement(**{"the module's frozen weights and buffers (seed torch before making it)": digest})
    for weight in module.parameters():
        if weight.requires_grad:
            weight.copy_(network.sum_over_ranks(weight.detach() if network.rank == 0 else torch.zeros_like(weight)))


@torch.no_grad()
def module_outputs(module: nn.Module, records: Any) -> Tensor:
    """Return the module's main output for each record, in order. ``records`` is an array or a ``Source``."""
    functional = FunctionalModule(module)
    weight = next(iter(functional.trained.values())).detach()
    rows: dict[int, Tensor] = {}
    for places, inputs in _batches(records):
        outputs = by_record(main_output(functional(functional.cast(inputs, weight))), len(places))
        if len(outputs) != len(places):
            raise InputError(f"The module gave {len(outputs):,} outputs for {len(places):,} records.")
        rows.update(zip(places, outputs, strict=True))
    if len({row.shape for row in rows.values()}) != 1:
        raise InputError("There are no records, or their outputs differ in shape. Call the model on each yourself.")
    return torch.stack([rows[place] for place in range(len(rows))])


def _batches(records: Any) -> Iterator[tuple[list[int], Any]]:
    """Yield the positions of some records, with their inputs as one batch."""
    count = len(records) if isinstance(records, Source) else records.shape[0]
    for start in range(0, count, RECORDS_AT_A_TIME):
        places = list(range(start, min(start + RECORDS_AT_A_TIME, count)))
        if isinstance(records, Source):
            for batch in records.batches(places):
                yield [places[place] for place in batch.places], batch.inputs
        else:
            yield places, dense_tensor(records[start : start + RECORDS_AT_A_TIME])


def dense_tensor(features: Any) -> Tensor:
    """Return an array, a sparse matrix or a tensor as a dense tensor."""
    if isinstance(features, Tensor):
        return features
    array = features.toarray() if sp.issparse(features) else features
    return torch.from_numpy(np.require(array, requirements=["W", "C"]))


def by_record(outputs: Tensor | None, count: int) -> Tensor:
    """Return the outputs with a leading axis over the records, which a module may squeeze away from a single one."""
    if outputs is None:
        raise InputError("The module's outputs hold no tensor. Return one, or a dict with logits.")
    if count == 1 and outputs.shape[:1] != (1,):
        return outputs[None]
    return outputs
