#version 450
#extension GL_GOOGLE_include_directive : require

// Takes each lane's rows of coefficients to every other prime of the dispatch, reading them once.
//
// Garner's algorithm gives mixed-radix digits, which are cut into limbs of 30 bits. A result is the sum of the
// limbs times their weights, whose own two limbs make two columns with no carries. Winograd's trick takes
// a·c + b·d as (a + d)(b + c) − a·b − c·d, where a·b is the same for all primes and c·d is in the table. The weights
// have a factor 2^30, which one step of Montgomery's reduction removes. In the upper half of a row they also have
// the first twiddle, which saves the transform a stage's products.
//
// The host checks that the limbs add up to less than 15·2^30. So the low column fits a word, and a result is
// below 16q.

#include "modular.glsl"

// The most primes to a lane, and the neighbouring entries that an invocation takes.
layout(constant_id = 2) const uint SOURCES = 2;
layout(constant_id = 3) const uint ENTRIES = 1;

#define LANE_STRIDE launch.arguments[0]
#define END_ROW launch.arguments[2]

// For each lane: the `Factor` that is source j's inverse modulo source k, at k·SOURCES + j. Then for each prime of
// the chain, and each half of a row: where the two columns start; q's limbs and −1/q; and for each source the low limbs of its two weights,
// then the high ones.
layout(binding = 2) readonly buffer Conversions { uvec4 conversions[]; };

OPERAND(0, writeonly restrict, result);
OPERAND(1, readonly restrict, sources);

const uint LIMB = (1u << 30) - 1u;
const uint HELD = SOURCES * ENTRIES;

void main() {
    uint halves = gl_WorkGroupID.x * gl_WorkGroupSize.x * ENTRIES >> (LOG_DEGREE - 1u), lane = halves / 2u;
    uint column = gl_GlobalInvocationID.x & ((1u << LOG_DEGREE) / ENTRIES - 1u);
    uint first = group_first_row(lane), count = group_row_count(lane), table = lane * LANE_STRIDE;

    word digits[HELD];
    [[unroll]] for (uint i = 0u; i < HELD; i++) digits[i] = ZERO;
    [[unroll]] for (uint k = 0u; k < SOURCES; k++) if (k == 0u || k < count) {
        select_prime(prime_of_row(first + k));
        [[unroll]] for (uint e = 0u; e < ENTRIES; e++) {
            word x = sources[(ROW_START(sources, lane, k) / ENTRIES + column) * ENTRIES + e];
            [[unroll]] for (uint j = 0u; j < SOURCES; j++) if (j < k) {
                uvec4 inverse = conversions[table + k * SOURCES + j];
                // x < 4q < 2^62 and digit < cover < 2^61, so the difference neither wraps nor overflows.
                x = mul_lazy(sub(add(x, constants.cover), digits[j * ENTRIES + e]),
                             Factor(join(inverse.x, inverse.y), join(inverse.z, inverse.w)));
            }
            digits[k * ENTRIES + e] = k == 0u ? x : reduce_4q(x);
        }
    }

    uvec2 limbs[HELD];
    word own_products[ENTRIES];
    [[unroll]] for (uint e = 0u; e < ENTRIES; e++) own_products[e] = ZERO;
    [[unroll]] for (uint i = 0u; i < HELD; i++) {
        limbs[i] = uvec2(low_half(digits[i]) & LIMB, low_half(shift_right(digits[i], 30u)));
        own_products[i % ENTRIES] = add(own_products[i % ENTRIES], product32(limbs[i].x, limbs[i].y));
    }

    uint row = in_group(lane, launch.first_row) ? first + count : launch.first_row;
    for (; row < END_ROW; row += row + 1u == first ? count + 1u : 1u) {
        uint entry = table + SOURCES * SOURCES + (2u * prime_of_row(row) + halves % 2u) * (SOURCES + 2u);
        uvec4 starts = conversions[entry], modulus = conversions[entry + 1u];
        word low[ENTRIES], high[ENTRIES];
        [[unroll]] for (uint e = 0u; e < ENTRIES; e++) {
            low[e] = sub(join(starts.x, starts.y), own_products[e]);
            high[e] = sub(join(starts.z, starts.w), own_products[e]);
        }
        [[unroll]] for (uint i = 0u; i < HELD; i++) {
            uvec4 raised = conversions[entry + 2u + i / ENTRIES] + limbs[i].yxyx;
            low[i % ENTRIES] = add(low[i % ENTRIES], product32(raised.x, raised.y));
            high[i % ENTRIES] = add(high[i % ENTRIES], product32(raised.z, raised.w));
        }
        [[unroll]] for (uint e = 0u; e < ENTRIES; e++) {
            uint multiple = low_half(low[e]) * modulus.z & LIMB;
            word carry = shift_right(add(low[e], product32(multiple, modulus.x)), 30u);
            high[e] = add(add(high[e], carry), product32(multiple, modulus.y));
        }
        [[unroll]] for (uint e = 0u; e < ENTRIES; e++) result[(ROW_START(result, lane, row) / ENTRIES + column) * ENTRIES + e] = high[e];
    }
}
