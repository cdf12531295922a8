"""The table of what each of JAX's primitives is. An analysis assumes the worst of one that is not listed."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# What primitives do with entries.

COMPARISONS = _names("eq ne lt le gt ge")
LOGIC = _names("and or not")
ROUNDINGS = _names("ceil floor round sign")
ARITHMETIC = _names("add add_any sub neg mul div")
ELEMENTWISE = COMPARISONS | LOGIC | ROUNDINGS | ARITHMETIC | _names(
    """abs acos acosh acospi asin asinh asinpi atan atan2 atan2pi atanh atanpi bessel_i0e bessel_i1e cbrt
    clamp complex conj convert_element_type copy cos cosh cospi digamma erf erf_inv erfc exp exp2 exp2m1 expm1
    fma fmuladd igamma igammac imag integer_pow is_finite lgamma log log1p log2 log2p1 logistic max min
    nextafter one_minus_square polygamma polynomial pow real reduce_precision regularized_incomplete_beta rem
    rsqrt sin sinh sinpi sqrt square stop_gradient tan tanh tanpi xor zeta"""
)  # fmt: skip
IDENTITIES = _names("copy device_put name optimization_barrier pvary reshard sharding_constraint")
REARRANGEMENTS = _names(
    "broadcast_in_dim concatenate convert_element_type pvary reshape slice split squeeze stack unstack"
)
"""Operations that compile to no code of their own."""
INDEXING = _names("dynamic_slice dynamic_update_slice gather scatter scatter-add")
PLACING = REARRANGEMENTS | INDEXING | _names("pad rev select_n transpose")
"""Operations that copy or add up entries, at places that their integer and boolean operands choose."""
MOVES = (PLACING | {"tile"}) - _names("convert_element_type pvary scatter-add select_n")
"""Operations that only move entries about."""
PRODUCTS = _names("conv_general_dilated dot_general")
SPARSE_PRODUCTS = _names("bcoo_dot_general bcsr_dot_general")
EXTREMES = _names("max min reduce_max reduce_min")
PICKS = COMPARISONS | _names("argmax argmin floor sign sort top_k")
"""A function with none of these operations treats all entries alike, whichever is the largest."""

# What primitives are as functions.

LINEAR = MOVES | PLACING | (IDENTITIES - {"device_put", "name"}) | _names(
    "add add_any complex conj cumsum fft imag neg real reduce_sum scatter-sub sub"
)  # fmt: skip
BILINEAR = PRODUCTS | SPARSE_PRODUCTS | {"mul"}
KEEP_INFINITIES = REARRANGEMENTS | _names("add mul neg reduce_sum rev square sub tile transpose")
"""Operations whose result is not finite if an operand is not."""
FINITE_SLOPES = KEEP_INFINITIES | PLACING | PRODUCTS | COMPARISONS | LOGIC | _names(
    """abs atan clamp copy cos cumsum divided erf exp expm1 floor iota logistic max min optimization_barrier
    sign sin sparse_sums stop_gradient tanh"""
)  # fmt: skip
"""Operations that have finite derivatives wherever their operands are finite."""
KINKS = EXTREMES | _names("abs clamp cond select_n sign sort")
"""Operations whose derivatives can jump."""
MAKE_NAN = _names("acos acosh asin atanh div log log1p mul pow rsqrt sqrt")
"""Elementwise operations that can make a NaN, or pass one on to the derivative in another operand."""
EXACT = REARRANGEMENTS | LOGIC | _names("add ge gt jit le lt neg sub")
"""Operations that give the same result however XLA fuses them."""
SCALINGS = _names("broadcast_in_dim mul neg reshape")
"""Operations that give zero wherever an operand is zero."""
KEEP_ZEROS = REARRANGEMENTS | SCALINGS | {"div"}
"""Operations whose zeros depend only on where their operands are zero."""
GENERIC_ZEROS = MOVES | SCALINGS | _names("add convert_element_type div dot_general scatter-add sub")
"""Operations that give zero from any operands wherever they do from random nonzero ones."""

# What primitives run.

CUSTOM_DERIVATIVES = _names("custom_jvp_call custom_vjp_call")
CALLS = CUSTOM_DERIVATIVES | _names("checkpoint closed_call jit remat2")
RULE_PARAMETERS = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_vmap_call": ("rule",),
}
"""The parameters that hold Python rules, which JAX traces only when it needs them."""
HIGH_LEVEL = "call_hi_primitive"
"""A primitive that may stand for anything. `high_level.py` replaces the forms of it that are known."""
FOREIGN = _names("ffi_call io_callback pure_callback")
"""Operations that call code that JAX does not see. Their derivatives, if any, may refuse `vmap`."""
NO_TANGENTS = FOREIGN | {"custom_vjp_call", HIGH_LEVEL}
"""Operations that `jax.jvp` may refuse."""
OPAQUE = NO_TANGENTS | {"custom_jvp_call", "while"}
"""Operations that may have no derivative in one of the modes."""
LIBRARY_CALLS = PRODUCTS | _names("cholesky ffi_call fft lu pure_callback triangular_solve")
"""Operations that want a whole batch at once, with its axis first."""
