"""Compressors, which sparsify or quantise a message and encode it in the bytes that are really sent."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dptorch.errors import InputError, require_count

Draws = Callable[[], Tensor]
"""A function that returns public uniform numbers, in the shape of the values. Every call gives the same ones."""

_DEFAULT_GAMMA = 0.5  # measured to be stable, and not proven
_DEFAULT_SPARSITY = 10  # a sparsifier keeps one entry in so many


class Compressor:
    """A map Q that contracts: E‖Q(v) − v‖² ≤ (1 − δ)‖v‖² for some δ > 0. Subclass it with ``encode`` and ``decode``.

    Each named stream V has a public copy H, which the sender and its neighbours hold. A round sends Q(V − H), adds
    that to H, and uses V + γ Σ_j w_ij (H_j − H_i) in place of WV. That keeps the network's mean exactly. It is the
    CHOCO-Gossip of Koloskova, Stich and Jaggi (2019), https://arxiv.org/abs/1902.00340.

    Args:
        gamma: The consensus step size γ, in (0, 1]. Too large a one diverges. By default it is the share of entries
            that are kept, or else 0.5, which is measured and not proven.
    """

    gamma: float | None = None

    def __init__(self, gamma: float | None = None) -> None:
        if gamma is not None and not 0 < gamma <= 1:
            raise InputError(f"gamma must lie in (0, 1], not {gamma}.")
        self.gamma = gamma

    def encode(self, values: Tensor, draws: Draws) -> Tensor:
        """Turn (messages, size) into (messages, any length), of any dtype. This is what is sent, and counted.

        ``draws()`` gives uniform numbers in the shape of ``values``, which the recipient can draw too.
        """
        raise NotImplementedError

    def decode(self, encoded: Tensor, like: Tensor, draws: Draws) -> Tensor:
        """Return the Q(values) that ``encoded`` stands for, with the shape and dtype of ``like``."""
        raise NotImplementedError

    def default_gamma(self, size: int) -> float:
        """Return the γ for messages of this size, which is used if none was given."""
        return _DEFAULT_GAMMA


class _Sparsifier(Compressor):
    """A compressor that keeps some entries as they are, and sets the others to 0."""

    def __init__(self, keep: int | None = None, gamma: float | None = None) -> None:
        super().__init__(gamma)
        if keep is not None:
            require_count(keep=keep)
        self.keep = keep

    def _kept_count(self, size: int) -> int:
        return min(self.keep or math.ceil(size / _DEFAULT_SPARSITY), size)

    def _kept_indices(self, scores: Tensor) -> Tensor:
        """Return the indices of each row's highest scores. Ties go to the lower index."""
        by_score = scores.argsort(dim=1, descending=True, stable=True)
        return by_score[:, : self._kept_count(scores.shape[1])]

    def default_gamma(self, size: int) -> float:
        return self._kept_count(size) / size


class TopK(_Sparsifier):
    """Top-k sparsification sends the entries of largest magnitude, with their indices. Ties go to the lower index.

    Args:
        keep: How many entries; by default a tenth.
        gamma: As in ``Compressor``.
    """

    def encode(self, values: Tensor, draws: Draws) -> Tensor:
        indices = self._kept_indices(values.abs())
        return _pack(values.gather(1, indices), indices, _bits_for(values.shape[1]))

    def decode(self, encoded: Tensor, like: Tensor, draws: Draws) -> Tensor:
        size = like.shape[1]
        kept = self._kept_count(size)
        values, indices = _unpack(encoded, like, float_count=kept, code_count=kept, bits=_bits_for(size))
        return torch.zeros_like(like).scatter_(1, indices, values)


class RandomK(_Sparsifier):
    """Random-k sparsification sends the entries at public random indices, and does not rescale them.

    Args:
        keep: How many entries; by default a tenth.
        gamma: As in ``Compressor``.
    """

    def encode(self, values: Tensor, draws: Draws) -> Tensor:
        return values.gather(1, self._kept_indices(draws()))

    def decode(self, encoded: Tensor, like: Tensor, draws: Draws) -> Tensor:
        return torch.zeros_like(like).scatter_(1, self._kept_indices(draws()), encoded)


class Sign(Compressor):
    """Scaled sign compression replaces each entry by its sign, times the entries' mean magnitude.

    Args:
        gamma: As in ``Compressor``.
    """

    def encode(self, values: Tensor, draws: Draws) -> Tensor:
        scale = values.abs().mean(1, keepdim=True)
        return _pack(scale, (values >= 0).long(), bits=1)

    def decode(self, encoded: Tensor, like: Tensor, draws: Draws) -> Tensor:
        scale, is_positive = _unpack(encoded, like, float_count=1, code_count=like.shape[1], bits=1)
        return scale * (2 * is_positive - 1)


class QSGD(Compressor):
    """Stochastic quantisation rounds each of the d entries, at random, to a multiple of ‖v‖/s.

    The result is divided by 1 + min(d/s², √d/s), so that the map contracts. The quantiser is that of Alistarh and
    others (2017), https://arxiv.org/abs/1610.02132.

    Args:
        levels: The number s of levels beside 0.
        gamma: As in ``Compressor``.
    """

    def __init__(self, levels: int = 3, gamma: float | None = None) -> None:
        super().__init__(gamma)
        require_count(levels=levels)
        self.levels = levels

    @property
    def _bits(self) -> int:
        """The bits of an entry's code, which is twice its level, plus 1 if it is negative."""
        return 1 + _bits_for(self.levels + 1)

    def encode(self, values: Tensor, draws: Draws) -> Tensor:
        norm = torch.linalg.vector_norm(values, dim=1, keepdim=True)
        exact_level = (self.levels * values.abs() / norm).nan_to_num(0.0)
        level = (exact_level + draws()).long().clamp(0, self.levels)
        return _pack(norm, 2 * level + (values < 0), self._bits)

    def decode(self, encoded: Tensor, like: Tensor, draws: Draws) -> Tensor:
        size = like.shape[1]
        norm, codes = _unpack(encoded, like, float_count=1, code_count=size, bits=self._bits)
        level = codes // 2
        sign = 1 - codes % 2 * 2
        shrinkage = 1 + min(size / self.levels**2, size**0.5 / self.levels)
        return norm / (self.levels * shrinkage) * (level * sign)


def _bits_for(choices: int) -> int:
    """Return the bits that it takes to name one of so many choices."""
    return (choices - 1).bit_length()


def _pack(floats: Tensor, codes: Tensor, bits: int) -> Tensor:
    """Return each message as bytes: first those of its ``floats``, and then so many bits for each of its ``codes``."""
    messages, code_count = codes.shape
    digits = (codes.cpu().numpy()[..., None] >> np.arange(bits)).astype(np.uint8) & 1
    code_bytes = torch.from_numpy(np.packbits(digits.reshape(messages, code_count * bits), axis=1))
    float_bytes = floats.flatten().view(torch.uint8).view(messages, -1)
    return torch.cat([float_bytes, code_bytes.to(floats.device)], dim=1)


def _unpack(encoded: Tensor, like: Tensor, float_count: int, code_count: int, bits: int) -> tuple[Tensor, Tensor]:
    """Undo ``_pack``, and return each message's floats, in the dtype of ``like``, and its codes."""
    messages = len(encoded)
    border = float_count * like.element_size()
    float_bytes = encoded[:, :border].flatten().clone()
    floats = float_bytes.view(like.dtype).view(messages, float_count)
    digits = np.unpackbits(encoded[:, border:].cpu().numpy(), axis=1, count=code_count * bits)
    codes = digits.reshape(messages, code_count, bits) @ (1 << np.arange(bits))
    return floats, torch.from_numpy(codes).to(like.device)
