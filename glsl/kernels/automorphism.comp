#version 450
#extension GL_GOOGLE_include_directive : require

// X → X^element on transformed rows.

#include "word.glsl"
#include "launch.glsl"

#define ELEMENT launch.arguments[0]

OPERAND(0, writeonly, result);
OPERAND(1, readonly, source);

void main() {
    uint poly = entry_lane(), row = this_row(), index = entry_index();
    result[ROW_START(result, poly, row) + index] = source[ROW_START(source, poly, row) + automorphism_source(ELEMENT, index)];
}
