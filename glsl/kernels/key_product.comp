#version 450
#extension GL_GOOGLE_include_directive : require

// sums = P·(c0, c1) + Σ digit·key, for both key halves in 128 bits, reduced once. Each digit gets
// its last forward pass here, so its transform never reaches global memory.
//
// With radix one there is no pass, and the digits come already transformed. That serves hoisted
// digits, which are permuted on load, and compilers that would spill the fused form.

#include "transform.glsl"
#include "switch_source.glsl"

// An earlier dispatch summed the earlier digits, and P·(c0, c1) with them.
#define CONTINUES (launch.group_start != 0u)

#define DIGIT_ELEMENT launch.arguments[1]

// P modulo each data prime.
layout(binding = 2) readonly buffer SpecialProducts { Factor special_product[]; };

OPERAND(0, restrict, sums);
OPERAND(1, readonly, digits);
OPERAND(2, readonly, key);
OPERAND(3, readonly, left);
OPERAND(4, readonly, right);

word left_entry(uint poly, uint row, uint index) {
    return left[ROW_START(left, poly, row) + (SOURCE == AUTOMORPHISM ? automorphism_source(ELEMENT, index) : index)];
}

word right_entry(uint poly, uint row, uint index) { return right[ROW_START(right, poly, row) + index]; }

word switched_entry(uint row, uint index) {
    if (SOURCE == PRODUCT) return mul_mod(left_entry(1u, row, index), right_entry(1u, row, index));
    return left_entry(SOURCE == TRIPLE ? 2u : 1u, row, index);
}

// Adds P·(c0, c1), each below 2^120.
void add_leading(inout Wide first, inout Wide second, uint row, uint index) {
    word c0 = left_entry(0u, row, index), c1 = SOURCE == AUTOMORPHISM ? ZERO : left_entry(1u, row, index);
    if (SOURCE == PRODUCT) {
        word b0 = right_entry(0u, row, index);
        Wide cross = wide_product(c1, b0);
        accumulate(cross, c0, right_entry(1u, row, index));
        c0 = mul_mod(c0, b0);
        c1 = reduce_short(cross);
    }
    accumulate(first, c0, special_product[row].value);
    if (SOURCE != AUTOMORPHISM) accumulate(second, c1, special_product[row].value);
}

void main() {
    uint row = this_row();
    select_prime(prime_of_row(row));

    Wide first[HELD], second[HELD];
    [[unroll]] for (uint i = 0u; i < HELD; i++) {
        first[i] = Wide(ZERO, ZERO);
        second[i] = Wide(ZERO, ZERO);
    }
    for (uint digit = 0u; digit < POLYS(digits); digit++) {
        uint from = ROW_START(digits, digit, row);
        if (in_group(digit, row)) {
            [[unroll]] for (uint i = 0u; i < HELD; i++) held[i] = switched_entry(row, inner_place(0u, i));
        } else if (RADIX == 1u) {
            held[0] = digits[from + automorphism_source(DIGIT_ELEMENT, inner_place(0u, 0u))];
        } else {
            [[unroll]] for (uint i = 0u; i < HELD; i++) held[i] = digits[outer_place(from, i)];
            forward_pass();
            settle_block();
        }
        uint key0 = ROW_START(key, 2u * digit, prime), key1 = ROW_START(key, 2u * digit + 1u, prime);
        [[unroll]] for (uint i = 0u; i < HELD; i++) {
            accumulate(first[i], held[i], key[inner_place(key0, i)]);
            accumulate(second[i], held[i], key[inner_place(key1, i)]);
        }
        // A lazy value times a residue is below 2^124, so four digits add at most 2^126.
        if (digit % 4u == 3u) {
            [[unroll]] for (uint i = 0u; i < HELD; i++) {
                relieve(first[i]);
                relieve(second[i]);
            }
        }
    }

    uint to0 = ROW_START(sums, 0u, row), to1 = ROW_START(sums, 1u, row);
    [[unroll]] for (uint i = 0u; i < HELD; i++) {
        uint index = inner_place(0u, i);
        if (!CONTINUES && row < launch.data_rows) add_leading(first[i], second[i], row, index);
        word sum0 = reduce_wide(first[i]), sum1 = reduce_wide(second[i]);
        if (CONTINUES) {
            sum0 = add_mod(sum0, sums[to0 + index]);
            sum1 = add_mod(sum1, sums[to1 + index]);
        }
        sums[to0 + index] = sum0;
        sums[to1 + index] = sum1;
    }
}
