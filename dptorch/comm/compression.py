"""Compressors, with the bytes that each really sends."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dptorch.errors import InputError, require_count

Draws = Callable[[], Tensor]


class Compressor:
    """A map Q that contracts: E‖Q(v) − v‖² ≤ (1 − δ)‖v‖² for some δ > 0. Subclass it with ``encode`` and ``decode``.

    Each named stream V has a public copy H, which the sender and its neighbours hold. A round sends Q(V − H), adds
    that to H, and uses V + γ Σ_j w_ij (H_j − H_i) in place of WV. That keeps the network's mean exactly.

    Args:
        gamma: The step γ of mixing, in (0, 1]. Too large a one diverges. By default it is the share of entries
            that are kept, or else 0.5, which is measured and not proven.
    """

    gamma: float | None = None

    def __init__(self, gamma: float | None = None) -> None:
        if gamma is not None and not 0 < gamma <= 1:
            raise InputError(f"gamma must lie in (0, 1], not {gamma}.")
        self.gamma = gamma

    def encode(self, values: Tensor, draws: Draws) -> Tensor:
        """From (messages, size) to (messages, any length), of any dtype. This is what is sent, and counted.

        ``draws()`` gives uniform numbers in the shape of ``values``, which the recipient can draw too.
        """
        raise NotImplementedError

    def decode(self, encoded: Tensor, like: Tensor, draws: Draws) -> Tensor:
        """Q(values), with the shape and dtype of ``like``."""
        raise NotImplementedError

    def default_gamma(self, size: int) -> float:
        """γ for messages of this size, if none was given."""
        return 0.5


class _Sparsifier(Compressor):
    def __init__(self, keep: int | None = None, gamma: float | None = None) -> None:
        super().__init__(gamma)
        require_count(keep=1 if keep is None else keep)
        self.keep = keep

    def _kept(self, size: int) -> int:
        return min(self.keep or math.ceil(size / 10), size)

    def _largest(self, scores: Tensor) -> Tensor:
        return scores.argsort(dim=1, descending=True, stable=True)[:, : self._kept(scores.shape[1])]

    def default_gamma(self, size: int) -> float:
        return self._kept(size) / size


class TopK(_Sparsifier):
    """The largest entries, with their places. Ties go to the lower index.

    Args:
        keep: How many entries; by default a tenth.
        gamma: As in ``Compressor``.
    """

    def encode(self, values: Tensor, draws: Draws) -> Tensor:
        places = self._largest(values.abs())
        return _joined(values.gather(1, places), places, _bits_for(values.shape[1]))

    def decode(self, encoded: Tensor, like: Tensor, draws: Draws) -> Tensor:
        kept = self._kept(like.shape[1])
        values, places = _parted(encoded, like, kept, kept, _bits_for(like.shape[1]))
        return torch.zeros_like(like).scatter_(1, places, values)


class RandomK(_Sparsifier):
    """Entries at public random places, not rescaled.

    Args:
        keep: How many entries; by default a tenth.
        gamma: As in ``Compressor``.
    """

    def encode(self, values: Tensor, draws: Draws) -> Tensor:
        return values.gather(1, self._largest(draws()))

    def decode(self, encoded: Tensor, like: Tensor, draws: Draws) -> Tensor:
        return torch.zeros_like(like).scatter_(1, self._largest(draws()), encoded)


class Sign(Compressor):
    """Each entry's sign, times the entries' mean size.

    Args:
        gamma: As in ``Compressor``.
    """

    def encode(self, values: Tensor, draws: Draws) -> Tensor:
        return _joined(values.abs().mean(1, keepdim=True), (values >= 0).long(), 1)

    def decode(self, encoded: Tensor, like: Tensor, draws: Draws) -> Tensor:
        scale, is_positive = _parted(encoded, like, 1, like.shape[1], 1)
        return scale * (2 * is_positive - 1)


class QSGD(Compressor):
    """Each entry rounded at random to a multiple of ‖v‖/s, and shrunk by 1 + min(d/s², √d/s) so that it contracts.

    Args:
        levels: The number s of levels beside 0.
        gamma: As in ``Compressor``.
    """

    def __init__(self, levels: int = 3, gamma: float | None = None) -> None:
        super().__init__(gamma)
        require_count(levels=levels)
        self.levels = levels

    def encode(self, values: Tensor, draws: Draws) -> Tensor:
        norm = torch.linalg.vector_norm(values, dim=1, keepdim=True)
        level = ((self.levels * values.abs() / norm).nan_to_num(0.0) + draws()).long().clamp(0, self.levels)
        return _joined(norm, 2 * level + (values < 0), 1 + _bits_for(self.levels + 1))

    def decode(self, encoded: Tensor, like: Tensor, draws: Draws) -> Tensor:
        size, levels = like.shape[1], self.levels
        norm, codes = _parted(encoded, like, 1, size, 1 + _bits_for(levels + 1))
        return norm / (levels * (1 + min(size / levels**2, size**0.5 / levels))) * (codes // 2 * (1 - codes % 2 * 2))


def _bits_for(choices: int) -> int:
    return (choices - 1).bit_length()


def _joined(floats: Tensor, codes: Tensor, bits: int) -> Tensor:
    """The floats' bytes, and then so many bits for each code."""
    digits = (codes.cpu().numpy()[..., None] >> np.arange(bits)).astype(np.uint8) & 1
    packed = torch.from_numpy(np.packbits(digits.reshape(len(codes), codes.shape[1] * bits), axis=1))
    return torch.cat([floats.flatten().view(torch.uint8).view(len(floats), -1), packed.to(floats.device)], dim=1)


def _parted(encoded: Tensor, like: Tensor, floats: int, codes: int, bits: int) -> tuple[Tensor, Tensor]:
    border, count = floats * like.element_size(), len(encoded)
    digits = np.unpackbits(encoded[:, border:].cpu().numpy(), axis=1, count=codes * bits).reshape(count, codes, bits)
    found = torch.from_numpy(digits @ (1 << np.arange(bits))).to(like.device)
    return encoded[:, :border].flatten().clone().view(like.dtype).view(count, floats), found
