#version 450
#extension GL_GOOGLE_include_directive : require

// The first inverse pass of a key switch, with the product or automorphism fused into its load.

#include "transform.glsl"
#include "switch_source.glsl"

OPERAND(0, writeonly, result);
// Only its last polynomial.
OPERAND(1, readonly, left);
OPERAND(2, readonly, right);

void main() {
    uint row = this_row();
    select_prime(row);
    uint a = ROW_START(left, 0u, row), b = ROW_START(right, 1u, row), to = ROW_START(result, 0u, row);
    [[unroll]] for (uint i = 0u; i < HELD; i++) {
        held[i] = SOURCE == PRODUCT ? shorten(wide_product(left[inner_place(a, i)], right[inner_place(b, i)]))
                                    : left[a + automorphism_source(ELEMENT, inner_place(0u, i))];
    }
    inverse_pass();
    [[unroll]] for (uint i = 0u; i < HELD; i++) result[outer_place(to, i)] = held[i];
}
