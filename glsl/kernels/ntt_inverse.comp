#version 450
#extension GL_GOOGLE_include_directive : require

// One pass of the inverse NTT. The outermost pass includes the factor 1/N and the final reduction.

#include "transform.glsl"

// Adds (q − 1)/2 at the end, which `lift_forward` takes off again to centre the coefficients.
layout(constant_id = 8) const bool CENTRES = false;

OPERAND(0, writeonly, result);
OPERAND(1, readonly, source);

void main() {
    uint lane = pass_lane(), row = this_row();
    select_prime(prime_of_row(row));
    uint from = ROW_START(source, lane, row), to = ROW_START(result, lane, row);
    [[unroll]] for (uint i = 0u; i < HELD; i++) held[i] = source[inner_place(from, i)];
    inverse_pass();
    [[unroll]] for (uint i = 0u; i < HELD; i++) result[outer_place(to, i)] = CENTRES ? add_mod(held[i], shift_right(q, 1u)) : held[i];
}
