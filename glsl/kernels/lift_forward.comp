#version 450
#extension GL_GOOGLE_include_directive : require

// The first forward pass of a lifted polynomial. Its load evaluates the lane's mixed-radix digits
// modulo this row's prime. It serves digits of one prime, and those too large for `convert.comp`.

#include "transform.glsl"
#include "radices.glsl"

const uint ONE_PRIME = 0u, MANY_PRIMES = 1u;
layout(constant_id = 8) const uint DIGITS = ONE_PRIME;

// Whether the digits were raised by (p − 1)/2, which must come off again.
#define CENTRED (launch.arguments[0] != 0u)

OPERAND(0, writeonly, result);
OPERAND(1, readonly, digits);

// Makes a digit of `row` its centred value plus a multiple of q; the sum is in (0, 3·2^60).
word uncentring(uint row) {
    word centre = shift_right(primes[prime_of_row(row)].value, 1u);
    return sub(constants.cover, CENTRED ? centre : ZERO);
}

void evaluate_digits(uint lane) {
    uint first = group_first_row(lane), top = DIGITS == ONE_PRIME ? 0u : group_row_count(lane) - 1u;
    word offset = uncentring(first + top);
    uint from = ROW_START(digits, lane, top);
    [[unroll]] for (uint i = 0u; i < HELD; i++) held[i] = add(digits[outer_place(from, i)], offset);
    for (uint k = top; k > 0u; k--) {
        Factor radix = radices[radix_of_row(first + k - 1u)].value;
        offset = uncentring(first + k - 1u);
        from = ROW_START(digits, lane, k - 1u);
        // Below 4q + 3·2^60 < 2^63.
        [[unroll]] for (uint i = 0u; i < HELD; i++) held[i] = add(mul_lazy(held[i], radix), add(digits[outer_place(from, i)], offset));
    }
}

void main() {
    uint lane = pass_lane(), row = this_row();
    if (in_group(lane, row)) return;
    select_prime(prime_of_row(row));
    evaluate_digits(lane);
    // Unless the prime is narrow, the first stage needs what it does not multiply to be as small as a product.
    if (!is_narrow()) {
        [[unroll]] for (uint i = 0u; i < HELD; i++) {
            if ((i & RADIX / 2u) == 0u) held[i] = reduce_lazy(held[i]);
        }
    }
    forward_pass(0u);
    uint to = ROW_START(result, lane, row);
    [[unroll]] for (uint i = 0u; i < HELD; i++) result[inner_place(to, i)] = held[i];
}
