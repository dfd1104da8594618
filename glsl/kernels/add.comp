#version 450
#extension GL_GOOGLE_include_directive : require

// result = left ± right. A missing polynomial is zero, so this also copies and negates.

#include "modular.glsl"

#define SUBTRACTS (launch.arguments[0] != 0u)

OPERAND(0, writeonly, result);
OPERAND(1, readonly, left);
OPERAND(2, readonly, right);

void main() {
    uint poly = entry_lane(), row = this_row(), index = entry_index();
    select_prime(row);
    word a = ZERO, b = ZERO;
    if (poly < POLYS(left)) a = left[ROW_START(left, poly, row) + index];
    if (poly < POLYS(right)) b = right[ROW_START(right, poly, row) + index];
    result[ROW_START(result, poly, row) + index] = add_mod(a, SUBTRACTS ? sub(q, b) : b);
}
