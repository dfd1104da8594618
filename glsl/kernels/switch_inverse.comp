#version 450
#extension GL_GOOGLE_include_directive : require

// The first inverse pass of a key switch, with the product or automorphism fused into its load.

#include "transform.glsl"
#include "switch_source.glsl"

OPERAND(0, writeonly, result);
// Only their last polynomials.
OPERAND(1, readonly, left);
OPERAND(2, readonly, right);

void main() {
    uint row = this_row();
    select_prime(row);
    uint a = ROW_START(left, 0u, row), b = ROW_START(right, 0u, row), to = ROW_START(result, 0u, row);
    [[unroll]] for (uint i = 0u; i < HELD; i++) {
        word x = left[SOURCE == AUTOMORPHISM ? a + automorphism_source(ELEMENT, inner_place(0u, i)) : inner_place(a, i)];
        held[i] = SOURCE == AUTOMORPHISM ? x : shorten(wide_product(x, SOURCE == SQUARE ? times_factor(x) : right[inner_place(b, i)]));
    }
    inverse_pass();
    [[unroll]] for (uint i = 0u; i < HELD; i++) result[outer_place(to, i)] = held[i];
}
