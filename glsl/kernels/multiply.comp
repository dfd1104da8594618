#version 450
#extension GL_GOOGLE_include_directive : require

// result = addend + Σ left·right over TERMS tensor products, summed in 128 bits and reduced once.
// With one polynomial on each side and one term, this is mad_mod.

#include "modular.glsl"

layout(constant_id = 2) const uint LEFT_POLYS = 1;
layout(constant_id = 3) const uint RIGHT_POLYS = 1;
layout(constant_id = 4) const bool ONE_TERM = true;

#define TERMS launch.arguments[0]
#define LEFT_TERM_STRIDE launch.arguments[1]
#define RIGHT_TERM_STRIDE launch.arguments[2]

OPERAND(0, writeonly, result);
OPERAND(1, readonly, left);
OPERAND(2, readonly, right);
OPERAND(3, readonly, addend);

const uint PRODUCT_POLYS = LEFT_POLYS + RIGHT_POLYS - 1u;
const bool SHORT_SUMS = ONE_TERM && (LEFT_POLYS <= 3u || RIGHT_POLYS <= 3u);

void main() {
    uint row = this_row(), index = entry_index();
    select_prime(row);

    Wide sums[PRODUCT_POLYS];
    [[unroll]] for (uint n = 0u; n < PRODUCT_POLYS; n++) {
        sums[n] = Wide(ZERO, ZERO);
        if (n < POLYS(addend)) sums[n].low = addend[ROW_START(addend, n, row) + index];
    }
    uint term = 0u;
    do {
        word b[RIGHT_POLYS];
        [[unroll]] for (uint j = 0u; j < RIGHT_POLYS; j++) b[j] = right[ROW_START(right, j, row) + term * RIGHT_TERM_STRIDE + index];
        [[unroll]] for (uint i = 0u; i < LEFT_POLYS; i++) {
            word a = left[ROW_START(left, i, row) + term * LEFT_TERM_STRIDE + index];
            [[unroll]] for (uint j = 0u; j < RIGHT_POLYS; j++) accumulate(sums[i + j], a, b[j]);
        }
        // A term adds at most 8 products below 2^120 to a sum, so 8 terms add at most 2^126.
        if (term % 8u == 7u) {
            [[unroll]] for (uint n = 0u; n < PRODUCT_POLYS; n++) relieve(sums[n]);
        }
    } while (!ONE_TERM && ++term < TERMS);
    [[unroll]] for (uint n = 0u; n < PRODUCT_POLYS; n++) {
        result[ROW_START(result, n, row) + index] = SHORT_SUMS ? reduce_short(sums[n]) : reduce_wide(sums[n]);
    }
    for (uint n = PRODUCT_POLYS; n < POLYS(result); n++) {
        word rest = ZERO;
        if (n < POLYS(addend)) rest = addend[ROW_START(addend, n, row) + index];
        result[ROW_START(result, n, row) + index] = rest;
    }
}
