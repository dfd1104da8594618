#version 450
#extension GL_GOOGLE_include_directive : require

// sums = P·(c0, c1) + Σ digit·key, for both key halves in 128 bits, reduced once. Each digit gets
// its last forward pass here, so its transform never reaches global memory.
//
// With radix one there is no pass, and the digits come already transformed. That serves hoisted
// digits, which are permuted on load, and compilers that would spill the fused form.

#include "transform.glsl"
#include "switch_source.glsl"
#include "key.glsl"

// The two polynomials after the digits are the sums' remainders. They are taken off, and the results divided.
layout(constant_id = 12) const bool DIVIDES = false;

#define DIGIT_ELEMENT launch.arguments[1]
// The sums already hold earlier terms.
#define CONTINUES (launch.arguments[2] != 0u)

// For each prime, with D the divisor: P, 1/D, 2^64/D, and 1/2^64 − 1.
struct Weights {
    Factor special;
    Factor low;
    Factor high;
    Factor complement;
};
layout(binding = 2) readonly buffer RowWeights { Weights weights[]; };

OPERAND(0, restrict, sums);
OPERAND(1, readonly, digits);
OPERAND(2, readonly, left);
// Beside an automorphism, a `c0` that already has the factor P, and so the special rows. Beside a square, a
// constant for each row, which already has the factor D.
OPERAND(3, readonly, right);
layout(binding = 7) readonly buffer Key { uvec2 key[]; };

Wide first[HELD], second[HELD];
uint key_start;

uint source_place(uint start, uint i) {
    return SOURCE == AUTOMORPHISM ? start + automorphism_source(ELEMENT, inner_place(0u, i)) : inner_place(start, i);
}

word left_entry(uint poly, uint row, uint i) { return left[source_place(ROW_START(left, poly, row), i)]; }
word right_entry(uint poly, uint row, uint i) { return right[source_place(ROW_START(right, poly, row), i)]; }

void add_key_products(uint digit, uint i, word value) {
    word halves[2];
    LOAD_KEY(key, key_start + digit * digit_stride(), inner_place(0u, i), halves)
    accumulate(first[i], value, halves[0]);
    accumulate(second[i], value, halves[1]);
}

void transform_digit(uint digit, uint row) {
    uint from = ROW_START(digits, digit, row);
    if (RADIX == 1u) {
        held[0] = digits[from + automorphism_source(DIGIT_ELEMENT, inner_place(0u, 0u))];
    } else {
        [[unroll]] for (uint i = 0u; i < HELD; i++) held[i] = digits[outer_place(from, i)];
        forward_pass(digit);
        settle_block();
    }
}

// Each high word starts below q.
void start_sums(uint row) {
    [[unroll]] for (uint i = 0u; i < HELD; i++) first[i] = second[i] = Wide(ZERO, ZERO);
    if (DIVIDES) {
        // The complement of x is −x + 2^64 − 1, and the high word takes the rest away.
        for (uint poly = POLYS(digits) - 2u; poly < POLYS(digits); poly++) {
            transform_digit(poly, row);
            [[unroll]] for (uint i = 0u; i < HELD; i++) {
                first[i].low = second[i].low;
                second[i].low = ~held[i];
            }
        }
        [[unroll]] for (uint i = 0u; i < HELD; i++) first[i].high = second[i].high = weights[row].complement.value;
        return;
    }
    if (CONTINUES) {
        [[unroll]] for (uint i = 0u; i < HELD; i++) {
            first[i].low = sums[inner_place(ROW_START(sums, 0u, row), i)];
            second[i].low = sums[inner_place(ROW_START(sums, 1u, row), i)];
        }
    }
    if (SOURCE == AUTOMORPHISM && POLYS(right) != 0u) {
        [[unroll]] for (uint i = 0u; i < HELD; i++) first[i].low = add(first[i].low, right_entry(0u, row, i));
    }
}

// A data row's own digit is `t` itself, and needs no transform. P·(c0, c1) goes in with it. That adds at most three
// products of a residue and a value below 4.5q.
void add_own_digit(uint digit, uint row) {
    Factor special = weights[row].special;
    [[unroll]] for (uint i = 0u; i < HELD; i++) {
        word t = left_entry(POLYS(left) - 1u, row, i);
        if (SOURCE == PRODUCT) {
            word b0 = right_entry(0u, row, i), b1 = right_entry(1u, row, i), scaled = mul_lazy(b0, special);
            accumulate(second[i], t, scaled);
            t = shorten(wide_product(t, b1));
            word a0 = left_entry(0u, row, i);
            accumulate(first[i], a0, scaled);
            accumulate(second[i], a0, mul_lazy(b1, special));
        } else if (SOURCE == SQUARE) {
            word a0 = left_entry(0u, row, i), scaled = mul_lazy(times_factor(a0), special);
            accumulate(first[i], a0, scaled);
            accumulate(second[i], add(t, t), scaled);
            accumulate(first[i], right[row], widen(1u));
            t = shorten(wide_product(t, times_factor(t)));
        } else if (SOURCE == TRIPLE) {
            accumulate(first[i], left_entry(0u, row, i), special.value);
            accumulate(second[i], left_entry(1u, row, i), special.value);
        } else if (POLYS(left) == 2u) {
            accumulate(first[i], left_entry(0u, row, i), special.value);
        }
        add_key_products(digit, i, t);
    }
}

word finish(Wide sum, uint row) {
    if (!DIVIDES) return reduce_wide(sum);
    return reduce_8q(add(mul_lazy(sum.high, weights[row].high), mul_lazy(sum.low, weights[row].low)));
}

void main() {
    uint row = this_row(), count = POLYS(digits) - (DIVIDES ? 2u : 0u);
    select_prime(prime_of_row(row));
    start_sums(row);
    key_start = KEY_START(key);

    uint own = (row - launch.group_start) / launch.group_step;
    bool has_own = DIVIDES || row < launch.data_rows && own < count;
    for (uint term = 0u; term < count - uint(has_own); term++) {
        uint digit = term + uint(has_own && term >= own);
        transform_digit(digit, row);
        // `accumulate` needs room for a residue above its factor, which only a narrow prime's values leave.
        if (RADIX > 1u && !is_narrow()) {
            [[unroll]] for (uint i = 0u; i < HELD; i++) held[i] = fold(held[i], q8);
        }
        [[unroll]] for (uint i = 0u; i < HELD; i++) add_key_products(digit, i, held[i]);
        // A lazy value times a residue is below 2^124, so four digits add at most 2^126, as do three and the row's own.
        // With a narrow prime, all 31 digits add less.
        if (!is_narrow() && term % 4u == 3u) {
            [[unroll]] for (uint i = 0u; i < HELD; i++) {
                relieve(first[i]);
                relieve(second[i]);
            }
        }
    }
    if (has_own) add_own_digit(own, row);

    [[unroll]] for (uint i = 0u; i < HELD; i++) {
        first[i].low = finish(first[i], row);
        second[i].low = finish(second[i], row);
    }
    [[unroll]] for (uint i = 0u; i < HELD; i++) sums[inner_place(ROW_START(sums, 0u, row), i)] = first[i].low;
    [[unroll]] for (uint i = 0u; i < HELD; i++) sums[inner_place(ROW_START(sums, 1u, row), i)] = second[i].low;
}
