#version 450
#extension GL_GOOGLE_include_directive : require

// result = term·factor + addend, plus a constant in the first polynomial.

#include "modular.glsl"

struct Scalars {
    Factor factor;
    word constant;
};

layout(binding = 2) readonly buffer ScalarTable { Scalars scalars[]; };

OPERAND(0, writeonly, result);
OPERAND(1, readonly, term);
OPERAND(2, readonly, addend);

void main() {
    uint poly = entry_lane(), row = this_row(), index = entry_index();
    select_prime(row);
    word sum = poly == 0u ? scalars[row].constant : ZERO;
    if (poly < POLYS(term)) sum = add(sum, mul_lazy(term[ROW_START(term, poly, row) + index], scalars[row].factor));
    if (poly < POLYS(addend)) sum = add(sum, addend[ROW_START(addend, poly, row) + index]);
    // Two residues and a lazy product are below 6q.
    result[ROW_START(result, poly, row) + index] = reduce_8q(sum);
}
