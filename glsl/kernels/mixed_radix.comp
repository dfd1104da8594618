#version 450
#extension GL_GOOGLE_include_directive : require

// Turns each lane's rows of coefficients into mixed-radix digits, in place (Garner's algorithm).

#include "modular.glsl"
#include "radices.glsl"

OPERAND(0, restrict, digits);

void main() {
    uint lane = entry_lane(), index = entry_index(), first = group_first_row(lane);
    for (uint k = 1u; k < group_row_count(lane); k++) {
        select_prime(prime_of_row(first + k));
        word x = digits[ROW_START(digits, lane, k) + index];
        for (uint j = 0u; j < k; j++) {
            // x < 4q < 2^62 and digit < cover < 2^61, so the difference neither wraps nor overflows.
            word difference = sub(add(x, constants.cover), digits[ROW_START(digits, lane, j) + index]);
            x = mul_lazy(difference, radices[radix_of_row(first + j)].inverse);
        }
        digits[ROW_START(digits, lane, k) + index] = reduce_4q(x);
    }
}
