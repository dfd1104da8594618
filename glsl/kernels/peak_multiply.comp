#version 450
#extension GL_GOOGLE_include_directive : require

// The roofline's arithmetic peak: independent chains of 32 × 32 → 64-bit multiply-adds.

#include "word.glsl"
#include "launch.glsl"

#define STEPS launch.arguments[0]

const uint CHAINS = 8u;
const uint REPEATS = 8u;

OPERAND(0, writeonly, result);
OPERAND(1, readonly, source);

void main() {
    uint poly = entry_lane(), row = this_row(), index = entry_index();
    word seed = source[ROW_START(source, poly, row) + index];
    word chains[CHAINS];
    [[unroll]] for (uint i = 0u; i < CHAINS; i++) chains[i] = add(seed, widen(i));
    for (uint step = 0u; step < STEPS; step++) {
        [[unroll]] for (uint i = 0u; i < CHAINS * REPEATS; i++) {
            chains[i % CHAINS] = add(product32(low_half(chains[i % CHAINS]), high_half(chains[i % CHAINS])), seed);
        }
    }
    word total = ZERO;
    [[unroll]] for (uint i = 0u; i < CHAINS; i++) total = add(total, chains[i]);
    result[ROW_START(result, poly, row) + index] = total;
}
