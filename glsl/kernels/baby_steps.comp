#version 450
#extension GL_GOOGLE_include_directive : require

// A transform's sums for up to 4 groups. Each of up to 16 baby steps is summed against its key, and then meets
// every group's diagonal, so it never reaches global memory.

#include "modular.glsl"

#define BABIES launch.arguments[0]

const uint MOST_GROUPS = 4u, MOST_BABIES = 16u, NO_TERM = 255u;

// The rows of a polynomial in a key or a diagonal, and their gap; see `stored_row`.
struct Stored {
    uint rows;
    uint gap;
};

struct Baby {
    Stored key;
    // Zero for the step that does not rotate, and has no key.
    uint element;
    // A byte for each group: the number of the diagonal that it meets.
    uint terms;
};

layout(binding = 2) readonly buffer Description {
    Baby babies[MOST_BABIES];
    Stored stored[MOST_GROUPS];
    uint log_runs[MOST_GROUPS];
    // P modulo each data prime.
    word special_product[];
};

// Two polynomials for each group.
OPERAND(0, writeonly restrict, sums);
OPERAND(1, readonly, digits);
OPERAND(2, readonly, pair);
layout(binding = 6) readonly buffer Diagonals { word words[]; } diagonals[MOST_GROUPS];
layout(binding = 10) readonly buffer Keys { word words[]; } keys[MOST_BABIES];

void main() {
    uint row = this_row(), index = entry_index();
    select_prime(prime_of_row(row));
    bool is_data = row < launch.data_rows;
    uint own = is_data ? row / launch.group_step : POLYS(digits);

    Wide totals[2u * MOST_GROUPS];
    [[unroll]] for (uint i = 0u; i < 2u * MOST_GROUPS; i++) totals[i] = Wide(ZERO, ZERO);
    for (uint number = 0u; number < BABIES; number++) {
        Baby baby = babies[number];
        uint source = automorphism_source(max(baby.element, 1u), index), half_key = baby.key.rows << LOG_DEGREE;
        uint at = (stored_row(row, baby.key.gap) << LOG_DEGREE) + index;
        Wide first = Wide(ZERO, ZERO), second = first;
        word t = ZERO;
        if (is_data) {
            first = wide_product(pair[ROW_START(pair, 0u, row) + source], special_product[row]);
            t = pair[ROW_START(pair, 1u, row) + source];
            if (baby.element == 0u) second = wide_product(t, special_product[row]);
        }
        // At most 32 products of residues.
        for (uint digit = 0u; digit < (baby.element == 0u ? 0u : POLYS(digits)); digit++, at += 2u * half_key) {
            word value = t;
            if (digit != own) value = digits[ROW_START(digits, digit, row) + source];
            accumulate(first, value, keys[number].words[at]);
            accumulate(second, value, keys[number].words[at + half_key]);
        }
        // Below 8q, so that 16 products with residues stay below 2^127.
        word rotated[2] = {reduce_partly(first), reduce_partly(second)};
        [[unroll]] for (uint group = 0u; group < MOST_GROUPS; group++) {
            uint term = bitfieldExtract(baby.terms, int(8u * group), 8);
            if (term != NO_TERM) {
                uint diagonal_row = term * stored[group].rows + stored_row(row, stored[group].gap);
                word diagonal = diagonals[group].words[(diagonal_row << (LOG_DEGREE - log_runs[group])) + (index >> log_runs[group])];
                accumulate(totals[2u * group], rotated[0], diagonal);
                accumulate(totals[2u * group + 1u], rotated[1], diagonal);
            }
        }
    }
    [[unroll]] for (uint i = 0u; i < 2u * MOST_GROUPS; i++) {
        if (i < POLYS(sums)) sums[ROW_START(sums, i, row) + index] = reduce_wide(totals[i]);
    }
}
