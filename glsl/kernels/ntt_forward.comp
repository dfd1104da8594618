#version 450
#extension GL_GOOGLE_include_directive : require

// One pass of the forward NTT. The innermost pass includes the final reduction.

#include "transform.glsl"

OPERAND(0, writeonly, result);
OPERAND(1, readonly, source);

void main() {
    uint lane = pass_lane(), row = this_row();
    if (!OUTERMOST && in_group(lane, row)) return;
    select_prime(prime_of_row(row));
    uint from = ROW_START(source, lane, row), to = ROW_START(result, lane, row);
    [[unroll]] for (uint i = 0u; i < HELD; i++) held[i] = source[outer_place(from, i)];
    forward_pass(0u);
    [[unroll]] for (uint i = 0u; i < HELD; i++) result[inner_place(to, i)] = INNERMOST ? reduce_forward(held[i]) : held[i];
}
