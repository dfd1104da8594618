#version 450
#extension GL_GOOGLE_include_directive : require

// The last forward pass of a division's remainder, whose store finishes the division:
// result = (dividend − remainder) / divisor + addend.

#include "transform.glsl"

// Minus the divisor's inverse, modulo each prime that is kept.
layout(binding = 2) readonly buffer Inverses { Factor minus_inverse[]; };

// Holds the partly transformed remainder on entry.
OPERAND(0, restrict, result);
OPERAND(1, readonly, dividend);
OPERAND(2, readonly, addend);

void main() {
    uint poly = pass_lane(), row = this_row();
    select_prime(row);
    uint own = ROW_START(result, poly, row), from = ROW_START(dividend, poly, row);
    [[unroll]] for (uint i = 0u; i < HELD; i++) held[i] = result[outer_place(own, i)];
    forward_pass(0u);

    Factor factor = minus_inverse[row];
    [[unroll]] for (uint i = 0u; i < HELD; i++) {
        // There is room for q in a narrow prime's values, and in any other once it is below 8q.
        held[i] = mul_factor(sub(add(fold(held[i], q8), q), dividend[inner_place(from, i)]), factor);
    }
    if (poly < POLYS(addend)) {
        from = ROW_START(addend, poly, row);
        [[unroll]] for (uint i = 0u; i < HELD; i++) held[i] = add_mod(held[i], addend[inner_place(from, i)]);
    }
    [[unroll]] for (uint i = 0u; i < HELD; i++) result[inner_place(own, i)] = held[i];
}
