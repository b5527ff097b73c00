"""These are the bounds by which ghost clipping clips a gradient G = Σ_t g_t ⊗ a_t, a sum over T positions.

The cheap bound comes from Gram matrices in the model's own dtype. A record for which its allowance is large gets Gram
matrices in float64, and if that does not help, it is materialised. Each choice reads that record alone.

The factors are (rows, records, positions, width). ``privacy.rounding`` defines γ_n and τ.
"""

import math

import torch
from torch import Tensor

from dptorch.privacy.rounding import norms_in_float64, relative_error, underflow_per_weight

_LARGEST_ALLOWANCE = 1e-3  # relative to the norm; a record with a larger one is treated more precisely
SMALLEST_FACTOR_NORM = 1e-150  # the squares of a shorter vector underflow in float64, and its norm may read as 0
_SPARE_OPERATIONS = 8  # for the roots, products and sums that put a bound together


def bounds_of_one_position(output_gradients: Tensor, inputs: Tensor) -> Tensor:
    """Return at least ‖g ⊗ a‖ = ‖g‖‖a‖ for each record, with room for underflow in the weighted sum.

    Each of the m entries of weight × g may underflow before it is multiplied by a. That adds at most τ√m‖a‖.
    """
    output_width = output_gradients.shape[3]
    underflow = underflow_per_weight(output_gradients.dtype) * math.sqrt(output_width)
    gradient_norms = norms_in_float64(output_gradients[:, :, 0]).add_(underflow)
    input_norms = norms_in_float64(inputs[:, :, 0]).clamp_(min=SMALLEST_FACTOR_NORM)
    return gradient_norms.mul_(input_norms).mul_(1 + relative_error(output_width + inputs.shape[3] + _SPARE_OPERATIONS))


def bounds_of_many_positions(output_gradients: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """Return each record's bound, and the mask of the records whose bound holds only for ``materialised``."""
    dtype = output_gradients.dtype
    bounds, is_loose = _bounds_from_grams(output_gradients, inputs, dtype)
    for record in map(tuple, is_loose.nonzero().tolist()):
        factors = output_gradients[record], inputs[record]
        if dtype is not torch.float64:
            bounds[record], is_loose[record] = _bounds_from_grams(factors[0].double(), factors[1].double(), dtype)
        if is_loose[record]:
            gradient = materialised(*factors)
            bounds[record] = torch.linalg.vector_norm(gradient) * (1 + relative_error(len(gradient) + 2))
    return bounds, is_loose


def materialised(output_gradients: Tensor, inputs: Tensor) -> Tensor:
    """Return one record's flat gradient in float64. Its terms have cancelled before it is measured or weighted."""
    return (output_gradients.double().mT @ inputs.double()).flatten()


def _bounds_from_grams(output_gradients: Tensor, inputs: Tensor, sum_dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return the bounds for a weighted sum in ``sum_dtype``, and the mask of those that are loose or not finite.

    The squared norm is Σ_st L_st R_st for the exact Gram matrices L of the g_t and R of the a_t. If the computed ones
    err by at most E and F in each entry, it is understated by at most Σ_st E_st (|R_st| + F_st) + |L_st| F_st.

    The weighted sum rounds each term weight × g_t ⊗ a_t and then adds T of them, which may cancel. So it errs by at
    most γ_(T+2) Σ_t ‖g_t‖‖a_t‖ times the weight, and by τ√m Σ_t ‖a_t‖ if the m entries of weight × g_t underflow.
    """
    positions, output_width = output_gradients.shape[-2:]
    left, left_errors, gradient_norms = _gram_with_errors(output_gradients)
    right, right_errors, input_norms = _gram_with_errors(inputs)
    squared_norms = (left * right).sum((-2, -1)).clamp_(min=0)
    hidden = right.abs_().add_(right_errors).mul_(left_errors).addcmul_(left.abs_(), right_errors).sum((-2, -1))
    term_sizes = (gradient_norms * input_norms).sum(-1)
    hidden += relative_error(positions**2 + _SPARE_OPERATIONS) * term_sizes.square()  # these sums are in float64
    bounds = (squared_norms + hidden).sqrt_() + relative_error(positions + 2, sum_dtype) * term_sizes

    underflow = underflow_per_weight(sum_dtype) * math.sqrt(output_width) * input_norms.sum(-1)
    negligible = underflow + underflow_per_weight(sum_dtype) * gradient_norms.sum(-1)  # so that a zero is not loose
    is_tight = bounds.isfinite() & (bounds <= (1 + _LARGEST_ALLOWANCE) * squared_norms.sqrt() + negligible)
    return bounds + underflow, ~is_tight


def _gram_with_errors(vectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the Gram matrix of the v_t, a bound on each entry's error, and at least each ‖v_t‖, all in float64.

    An inner product of width n errs by at most γ_n ‖v_s‖‖v_t‖ + nτ, by the Cauchy-Schwarz inequality. On the diagonal
    that gives ‖v_t‖² ≤ (entry + nτ) / (1 − γ_n), and 1 / (1 − γ_n) ≤ 1 + γ_2n.
    """
    width = vectors.shape[-1]
    underflow = width * torch.finfo(vectors.dtype).tiny
    gram = (vectors @ vectors.mT).double()
    squares = (gram.diagonal(dim1=-2, dim2=-1) + underflow) * (1 + relative_error(2 * width, vectors.dtype))
    norms = squares.sqrt_()
    errors = (relative_error(width, vectors.dtype) * norms)[..., None] * norms[..., None, :]
    return gram, errors.add_(underflow), norms
