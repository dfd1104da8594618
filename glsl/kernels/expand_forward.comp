#version 450
#extension GL_GOOGLE_include_directive : require

// The first forward pass of compact diagonals, an item each.
//
// A real diagonal has 2n coefficients with c[2n − k] = −c[k], and the upper half of its transform mirrors the lower. So
// only that half is made, by a transform of degree n with the twiddles below the first. Its entries start as
// c[k] + w·c[n + k], which is c[k] − w·c[n − k], and c[n] is zero.

#include "transform.glsl"

// Whether a coefficient has two half words, or one.
#define IS_LONG launch.arguments[0]

// Minus the first twiddle of each prime's whole transform.
layout(binding = 2) readonly buffer Roots { Factor minus_root[]; };

OPERAND(0, writeonly restrict, result);
// Each diagonal's first n, signed. They are operand 1.
layout(binding = TABLE_BINDINGS + 1) readonly buffer Coefficients { uint halves[]; };

// Congruent to a coefficient, and in (0, 2^63 + 2^62).
word coefficient(uint index) {
    uint at = 2u * row_start(launch.operands[1], 0u, 0u) + (index << IS_LONG);
    uint low = halves[at], high = halves[at + IS_LONG];
    word doubled = add(constants.cover, constants.cover);
    return add(join(low, IS_LONG != 0u ? high : uint(int(low) >> 31)), add(doubled, doubled));
}

void main() {
    uint row = this_row();
    select_prime(prime_of_row(row));
    Factor root = minus_root[prime];
    [[unroll]] for (uint i = 0u; i < HELD; i++) {
        uint index = outer_place(0u, i);
        word mirrored = coefficient(-index & ((1u << LOG_DEGREE) - 1u));
        held[i] = add(coefficient(index), index == 0u ? ZERO : mul_lazy(mirrored, root));
        // The first stage needs what it does not multiply to be as small as a product.
        if ((i & RADIX / 2u) == 0u) held[i] = reduce_lazy(held[i]);
    }
    forward_pass(0u);
    uint to = ROW_START(result, 0u, row);
    [[unroll]] for (uint i = 0u; i < HELD; i++) result[inner_place(to, i)] = held[i];
}
