// What every ring kernel is told about its dispatch. Work groups are numbered
// x: lane (a polynomial or digit) and position in the row, y: row, z: item.

#ifndef LAUNCH_GLSL
#define LAUNCH_GLSL

layout(local_size_x_id = 0) in;
layout(constant_id = 1) const uint LOG_DEGREE = 4;

// Where an operand's polynomials lie in its binding, in words. Offsets may wrap.
struct Operand {
    uint offset;
    uint item_stride;
    uint poly_stride;
    uint polys;
};

layout(push_constant) uniform Launch {
    Operand operands[5];
    uint first_row;
    // Rows from `data_rows` on belong to special primes, `special_gap` places further on the chain.
    uint data_rows;
    uint special_gap;
    // Lane n stands for rows [group_start + n·group_step, + group_rows), cut off at group_end.
    uint group_start;
    uint group_step;
    uint group_rows;
    uint group_end;
    // Each kernel names these for itself.
    uint arguments[3];
} launch;

// A result may be bound over an operand. That is sound only because every store depends on the load
// of the word that it overwrites, so no compiler can reorder the two.
#define TABLE_BINDINGS 3
#define OPERAND(slot, access, name) \
    layout(binding = TABLE_BINDINGS + slot) access buffer name##_block { word name[]; }; \
    const uint name##_slot = slot
#define POLYS(name) launch.operands[name##_slot].polys
#define ROW_START(name, poly, row) row_start(launch.operands[name##_slot], poly, row)

uint row_start(Operand operand, uint poly, uint row) {
    return operand.offset + gl_WorkGroupID.z * operand.item_stride + poly * operand.poly_stride + (row << LOG_DEGREE);
}

uint this_row() { return launch.first_row + gl_WorkGroupID.y; }

// A row's number in a key whose special rows come `gap` rows after the operands' data rows.
uint stored_row(uint row, uint gap) { return row + mix(gap, 0u, row < launch.data_rows); }

uint prime_of_row(uint row) { return stored_row(row, launch.special_gap); }

uint group_first_row(uint lane) { return launch.group_start + lane * launch.group_step; }

uint group_row_count(uint lane) { return min(launch.group_rows, launch.group_end - group_first_row(lane)); }

// A digit is already known modulo its own primes, so those rows are never lifted or transformed.
bool in_group(uint lane, uint row) { return row - group_first_row(lane) < group_row_count(lane); }

// For kernels with one invocation for each entry.
uint entry_lane() { return (gl_WorkGroupID.x * gl_WorkGroupSize.x) >> LOG_DEGREE; }
uint entry_index() { return gl_GlobalInvocationID.x & ((1u << LOG_DEGREE) - 1u); }

// The entry that X → X^element moves to `index`. Aligned runs map to aligned runs, so a
// subgroup's reads stay within the same cache lines.
uint automorphism_source(uint element, uint index) {
    uint shift = 32u - LOG_DEGREE;
    return bitfieldReverse(element * (bitfieldReverse(index) >> shift) + (element >> 1)) >> shift;
}

#endif
