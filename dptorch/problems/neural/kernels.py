"""The kernels that a private pass may use. Clipping assumes true float32, and a resumed run must repeat its values."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch


@contextmanager
def exact_kernels(device: torch.device) -> Iterator[None]:
    """Inside this block, no product of float32 rounds to TF32 or bfloat16, and a GPU's kernels are deterministic."""
    backends: Any = torch.backends
    with ExitStack() as restoring:

        def set_for_now(owner: object, name: str, value: object) -> None:
            restoring.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)

        if hasattr(backends, "fp32_precision"):  # from torch 2.9 on
            on_the_cpu = (backends.mkldnn.matmul, backends.mkldnn.conv, backends.mkldnn.rnn)
            on_a_gpu = (backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn)
            for operation in on_the_cpu if device.type == "cpu" else on_a_gpu:
                set_for_now(operation, "fp32_precision", "ieee")
        else:
            restoring.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
            set_for_now(backends.cudnn, "allow_tf32", False)
        if device.type != "cpu":
            set_for_now(backends.cudnn, "benchmark", False)
            if not torch.are_deterministic_algorithms_enabled():
                restoring.callback(torch.use_deterministic_algorithms, False)
                torch.use_deterministic_algorithms(True, warn_only=True)
        yield
