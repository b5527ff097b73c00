"""This is how dptorch bfb0664 and 2d074af clipped: by the plain norms, with factors that may round up."""

import torch
from torch import Tensor

from dptorch.privacy.gradient_forms import PerSampleGradients
from dptorch.privacy.per_sample_clipping import Clipping, require_full_precision


class EarlierClipping(Clipping):
    """A run that began with this arithmetic keeps it, since its noise is replayed."""

    def sum_in_own_dtype(self, gradients: PerSampleGradients, counted: Tensor, clip: float) -> Tensor:
        total = gradients.weighted_sum(_factors(gradients.norms(), clip).mul_(counted))
        require_full_precision(total.dtype)
        return total

    def clip_rows(self, vectors: Tensor, clip: float) -> Tensor:
        factors = _factors(torch.linalg.vector_norm(vectors, dim=1, keepdim=True), clip)
        return (vectors * factors).masked_fill_(factors == 0, 0.0)


def _factors(norms: Tensor, clip: float) -> Tensor:
    return norms.clamp(min=clip).reciprocal_().mul_(clip).nan_to_num_(nan=0.0)
