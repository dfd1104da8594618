#version 450
#extension GL_GOOGLE_include_directive : require

// sums = P·(c0, c1) + Σ digit·key, for both key halves in 128 bits, reduced once. Each digit gets
// its last forward pass here, so its transform never reaches global memory.
//
// With radix one there is no pass, and the digits come already transformed. That serves hoisted
// digits, which are permuted on load, and compilers that would spill the fused form.

#include "transform.glsl"
#include "switch_source.glsl"

// An earlier dispatch summed the earlier digits. P·(c0, c1) goes in with the row's own.
#define CONTINUES (launch.group_start != 0u)

#define DIGIT_ELEMENT launch.arguments[1]
#define KEY_GAP launch.arguments[2]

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

// A data row's (c0, c1, t), as residues.
void source_entries(uint row, uint index, out word c0, out word c1, out word t) {
    word a0 = left_entry(0u, row, index), a1 = left_entry(1u, row, index);
    if (SOURCE == PRODUCT) {
        word b0 = right_entry(0u, row, index), b1 = right_entry(1u, row, index);
        Wide cross = wide_product(a1, b0);
        accumulate(cross, a0, b1);
        c0 = mul_mod(a0, b0);
        c1 = reduce_short(cross);
        t = mul_mod(a1, b1);
    } else if (SOURCE == TRIPLE) {
        c0 = a0;
        c1 = a1;
        t = left_entry(2u, row, index);
    } else {
        c0 = a0;
        c1 = ZERO;
        t = a1;
    }
}

void main() {
    uint row = this_row(), key_row = stored_row(row, KEY_GAP);
    select_prime(prime_of_row(row));

    Wide first[HELD], second[HELD];
    [[unroll]] for (uint i = 0u; i < HELD; i++) {
        first[i] = Wide(ZERO, ZERO);
        second[i] = Wide(ZERO, ZERO);
    }
    // The digit that a data row belongs to is `t` itself there, and needs no transform.
    uint own = (row - launch.group_start) / launch.group_step;
    bool has_own = row < launch.data_rows && own < POLYS(digits);
    for (uint term = 0u; term < POLYS(digits) - uint(has_own); term++) {
        uint digit = term + uint(has_own && term >= own), from = ROW_START(digits, digit, row);
        if (RADIX == 1u) {
            held[0] = digits[from + automorphism_source(DIGIT_ELEMENT, inner_place(0u, 0u))];
        } else {
            [[unroll]] for (uint i = 0u; i < HELD; i++) held[i] = digits[outer_place(from, i)];
            forward_pass();
            settle_block();
        }
        uint key0 = ROW_START(key, 2u * digit, key_row), key1 = ROW_START(key, 2u * digit + 1u, key_row);
        [[unroll]] for (uint i = 0u; i < HELD; i++) {
            accumulate(first[i], held[i], key[inner_place(key0, i)]);
            accumulate(second[i], held[i], key[inner_place(key1, i)]);
        }
        // A lazy value times a residue is below 2^124, so four digits add at most 2^126.
        if (term % 4u == 3u) {
            [[unroll]] for (uint i = 0u; i < HELD; i++) {
                relieve(first[i]);
                relieve(second[i]);
            }
        }
    }

    // Three more digits and the two products below stay under 2^126 too.
    uint to0 = ROW_START(sums, 0u, row), to1 = ROW_START(sums, 1u, row);
    uint key0 = ROW_START(key, 2u * own, key_row), key1 = ROW_START(key, 2u * own + 1u, key_row);
    if (has_own) {
        word special = special_product[row].value;
        [[unroll]] for (uint i = 0u; i < HELD; i++) {
            word c0, c1, t;
            source_entries(row, inner_place(0u, i), c0, c1, t);
            accumulate(first[i], t, key[inner_place(key0, i)]);
            accumulate(second[i], t, key[inner_place(key1, i)]);
            accumulate(first[i], c0, special);
            if (SOURCE != AUTOMORPHISM) accumulate(second[i], c1, special);
        }
    }
    [[unroll]] for (uint i = 0u; i < HELD; i++) {
        word sum0 = reduce_wide(first[i]), sum1 = reduce_wide(second[i]);
        if (CONTINUES) {
            sum0 = add_mod(sum0, sums[inner_place(to0, i)]);
            sum1 = add_mod(sum1, sums[inner_place(to1, i)]);
        }
        sums[inner_place(to0, i)] = sum0;
        sums[inner_place(to1, i)] = sum1;
    }
}
