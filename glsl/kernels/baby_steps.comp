#version 450
#extension GL_GOOGLE_include_directive : require

// A transform's sums for up to 4 groups. Each of up to 16 baby steps is summed against its key, and then meets
// every group's diagonal, so it never reaches global memory.
//
// An automorphism takes aligned runs of entries to aligned runs. A work group's runs, its *patch*, are chosen so that
// different baby steps read mostly the same ones, which it loads into shared memory once.

#include "key.glsl"
#include "diagonal.glsl"

// With none, a work group takes one run, and reads global memory at every step.
layout(constant_id = 2) const uint SHARED_WORDS = 0;

#define BABIES launch.arguments[0]
// The sums already hold the terms of earlier steps.
#define CONTINUES (launch.arguments[1] != 0u)

const uint MOST_GROUPS = 4u, MOST_BABIES = 16u, MOST_RUNS = 32u, NO_TERM = 255u;

// Runs are named by the elements that take a patch's first run to them.
layout(binding = 1) readonly buffer Patches {
    uint log_run;
    uint source_count;
    uint own_runs[MOST_RUNS];
    uint source_runs[MOST_RUNS * MOST_BABIES];
    // For each baby step and own run, the number of the source that it reads.
    uint source_of[MOST_BABIES * MOST_RUNS];
    uint first_entries[];
};

// The rows of a diagonal, their gap and their form; see `stored_row` and `diagonal.glsl`.
struct Stored {
    uint rows;
    uint gap;
    uint form;
};

layout(binding = 2) readonly buffer Description {
    // The element, which is zero for the step that does not rotate and has no key. Then a byte for each group: the
    // number of the diagonal that the step meets.
    uvec2 babies[MOST_BABIES];
    Stored stored[MOST_GROUPS];
    // P modulo each data prime.
    word special_product[];
};

// Two polynomials for each group.
OPERAND(0, restrict, sums);
OPERAND(1, readonly, digits);
OPERAND(2, readonly, pair);
layout(binding = 6) readonly buffer Diagonals { word words[]; } diagonals[MOST_GROUPS];
layout(binding = 10) readonly buffer Keys { uvec2 halves[]; } keys[MOST_BABIES];

// By polynomial, source and entry.
const uint STAGED_WORDS = SHARED_WORDS == 0u ? 1u : SHARED_WORDS;
shared word staged[STAGED_WORDS];

uint row, own, log_entries;
bool is_data;

// A data row's own digit is the pair's second polynomial, and its first comes after the digits.
word unrotated(uint poly, uint entry) {
    if (poly == own || poly == POLYS(digits)) return pair[ROW_START(pair, uint(poly == own), row) + entry];
    return digits[ROW_START(digits, poly, row) + entry];
}

// This invocation's entry of a run of the patch.
uint entry_of_run(uint element) {
    uint mask = (1u << log_entries) - 1u;
    return automorphism_source(element, first_entries[gl_WorkGroupID.x]) & ~mask | gl_LocalInvocationID.x & mask;
}

void stage(uint words) {
    for (uint place = gl_LocalInvocationID.x; place < words; place += gl_WorkGroupSize.x) {
        uint entry = entry_of_run(source_runs[place >> log_entries]);
        for (uint poly = 0u; poly < POLYS(digits) + uint(is_data); poly++) staged[poly * words + place] = unrotated(poly, entry);
    }
    barrier();
}

void main() {
    row = this_row();
    select_prime(prime_of_row(row));
    is_data = row < launch.data_rows;
    own = is_data ? row / launch.group_step : ~0u;
    uint index = entry_index(), run = 0u, words = 0u;
    if (SHARED_WORDS != 0u) {
        log_entries = log_run;
        run = gl_LocalInvocationID.x >> log_entries;
        index = entry_of_run(own_runs[run]);
        words = source_count << log_entries;
        stage(words);
    }
#define READ(poly) (SHARED_WORDS == 0u ? unrotated(poly, source) : staged[(poly) * words + source])

    uint places[MOST_GROUPS], strides[MOST_GROUPS];
    [[unroll]] for (uint group = 0u; group < MOST_GROUPS; group++) {
        Stored form = stored[group];
        places[group] = (stored_row(row, form.gap) << log_stored_length(form.form)) + stored_entry(form.form, index);
        strides[group] = form.rows << log_stored_length(form.form);
    }
    word special = is_data ? special_product[row] : ZERO;
    Wide totals[2u * MOST_GROUPS];
    [[unroll]] for (uint i = 0u; i < 2u * MOST_GROUPS; i++) totals[i] = Wide(ZERO, ZERO);
    if (CONTINUES) [[unroll]] for (uint i = 0u; i < 2u * MOST_GROUPS; i++) {
        totals[i].low = sums[ROW_START(sums, min(i, POLYS(sums) - 1u), row) + index];
    }
    for (uint number = 0u; number < BABIES; number++) {
        uvec2 baby = babies[number];
        uint source = automorphism_source(max(baby.x, 1u), index);
        if (SHARED_WORDS != 0u) source = source_of[number * MOST_RUNS + run] << log_entries | source & ((1u << log_entries) - 1u);
        Wide first = Wide(ZERO, ZERO), second = first;
        if (is_data) {
            first = wide_product(READ(POLYS(digits)), special);
            if (baby.x == 0u) second = wide_product(READ(own), special);
        }
        // At most 32 products of residues. A step with no key has the primes bound in its place.
        uint at = KEY_START(keys[number].halves);
        for (uint digit = 0u; digit < (baby.x == 0u ? 0u : POLYS(digits)); digit++, at += digit_stride()) {
            word value = READ(digit), key[2];
            LOAD_KEY(keys[number].halves, at, index, key)
            accumulate(first, value, key[0]);
            accumulate(second, value, key[1]);
        }
        // Below 8q, so that 16 products with residues stay below 2^127.
        word rotated[2] = {reduce_partly(first), reduce_partly(second)};
        [[unroll]] for (uint group = 0u; group < MOST_GROUPS; group++) {
            uint term = baby.y >> 8u * group & 255u;
            if (term != NO_TERM) {
                word diagonal = diagonals[group].words[term * strides[group] + places[group]];
                accumulate(totals[2u * group], rotated[0], diagonal);
                accumulate(totals[2u * group + 1u], rotated[1], diagonal);
            }
        }
    }
    [[unroll]] for (uint i = 0u; i < 2u * MOST_GROUPS; i++) {
        if (i < POLYS(sums)) sums[ROW_START(sums, i, row) + index] = reduce_wide(totals[i]);
    }
}
