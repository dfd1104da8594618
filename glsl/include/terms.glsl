// result = Σ term·factor over up to 4 terms, or with MANY_TERMS 16, each in a buffer of its own. The
// sum is kept in 128 bits and reduced once. An invocation takes neighbouring entries of several polynomials, which
// share the work of finding a term, and its loads.

#include "modular.glsl"
#include "diagonal.glsl"

// The table has, for each row, a residue for each term and then a constant for the first polynomial.
const uint SCALARS = 0u;
// Each even term is multiplied by the next, as polynomials in a second variable.
const uint PRODUCTS = 1u;
// The table has, for each term, some rows of a diagonal.
const uint DIAGONALS = 2u;
// Products again, of terms with at most two polynomials, in one lane.
const uint SHORT_PRODUCTS = 3u;

layout(constant_id = 2) const uint FACTORS = 0;
layout(constant_id = 3) const uint LANE_POLYS = 1;

const uint ENTRIES = 2u, SUMS = ENTRIES * LANE_POLYS;

#define COUNT bitfieldExtract(launch.arguments[0], 0, 8)
// An earlier dispatch left the sum of earlier terms in the result.
#define CONTINUES (bitfieldExtract(launch.arguments[0], 8, 8) != 0u)
#define FORM (launch.arguments[0] >> 16u)
// The table's rows are numbered like a key's; see `stored_row`.
#define STORED_GAP launch.arguments[1]
#define TABLE_FIRST_ROW bitfieldExtract(launch.arguments[2], 0, 16)
#define TABLE_ROWS bitfieldExtract(launch.arguments[2], 16, 16)

layout(binding = 2) readonly buffer Factors { word factors[]; };

OPERAND(0, restrict, result);

// EACH_PAIR(X) expands to X(number of the pair's first term, its name, the second's name).
#ifdef MANY_TERMS
#define EACH_PAIR(X) X(0, t0, t1) X(2, t2, t3) X(4, t4, t5) X(6, t6, t7) X(8, t8, t9) X(10, t10, t11) X(12, t12, t13) X(14, t14, t15)
#else
#define EACH_PAIR(X) X(0, t0, t1) X(2, t2, t3)
#endif

#define DECLARE(k, even, odd) \
    layout(binding = TABLE_BINDINGS + 1 + k) readonly buffer even##_block { word even[]; }; \
    layout(binding = TABLE_BINDINGS + 2 + k) readonly buffer odd##_block { word odd[]; };
EACH_PAIR(DECLARE)

// Push constants have room for five operands, so the four after the result hold 16 terms, a field each.
// Its offset is that of the dispatch's first row, and its strides count rows.
Operand unpack_term(Operand four, uint field) {
    uint bits = uvec4(four.offset, four.item_stride, four.poly_stride, four.polys)[field];
    return Operand(bitfieldExtract(bits, 0, 5), bitfieldExtract(bits, 5, 13) << LOG_DEGREE,
                   bitfieldExtract(bits, 18, 9) << LOG_DEGREE, bitfieldExtract(bits, 27, 5));
}

#define TERM(k) unpack_term(launch.operands[1 + (k) / 4], (k) % 4)
#define ENTRY(k, name, poly, e) name[(row_start(TERM(k), poly, gl_WorkGroupID.y) / ENTRIES + column) * ENTRIES + e]
#define FOR_ENTRIES [[unroll]] for (uint e = 0u; e < ENTRIES; e++)
#define FOR_POLYS(count) [[unroll]] for (uint p = 0u; p < count; p++)

#define ADD_TERM(k, name) if (poly < TERM(k).polys) { \
    word factor[ENTRIES]; \
    FOR_ENTRIES factor[e] = factors[first[e] + (k) * stride]; \
    FOR_POLYS(LANE_POLYS) if (p == 0u || poly + p < TERM(k).polys) { \
        FOR_ENTRIES accumulate(sums[p * ENTRIES + e], ENTRY(k, name, poly + p, e), factor[e]); \
    } \
}

#define ADD_SHORT_PRODUCT(k, even, odd) if (k < COUNT) { \
    word left[2u * ENTRIES]; \
    FOR_ENTRIES left[e] = ENTRY(k, even, 0u, e); \
    FOR_ENTRIES left[ENTRIES + e] = ZERO; \
    if (TERM(k).polys > 1u) FOR_ENTRIES left[ENTRIES + e] = ENTRY(k, even, 1u, e); \
    FOR_POLYS(min(LANE_POLYS, 2u)) if (p == 0u || TERM(k + 1).polys > 1u) FOR_ENTRIES { \
        word right = ENTRY(k + 1, odd, p, e); \
        accumulate(sums[p * ENTRIES + e], left[e], right); \
        if (p + 1u < LANE_POLYS) accumulate(sums[((p + 1u) * ENTRIES + e) % SUMS], left[ENTRIES + e], right); \
    } \
}

// An item has at most 16 polynomials, so a pair adds at most 8 products below 2^120, and 8 pairs 2^126.
#define ADD_PAIR(k, even, odd) \
    if (FACTORS == PRODUCTS) { \
        for (uint i = 0u; k < COUNT && i < TERM(k).polys; i++) { \
            if (poly - i < TERM(k + 1).polys) FOR_ENTRIES accumulate(sums[e], ENTRY(k, even, i, e), ENTRY(k + 1, odd, poly - i, e)); \
        } \
    } else if (FACTORS == SHORT_PRODUCTS) { \
        ADD_SHORT_PRODUCT(k, even, odd) \
    } else { \
        ADD_TERM(k, even) \
        ADD_TERM(k + 1, odd) \
    }

void main() {
    uint poly = (gl_WorkGroupID.x * gl_WorkGroupSize.x * ENTRIES >> LOG_DEGREE) * LANE_POLYS, row = this_row();
    uint column = gl_GlobalInvocationID.x & ((1u << LOG_DEGREE) / ENTRIES - 1u);
    select_prime(prime_of_row(row));
    uint first[ENTRIES], stride = 1u;
    FOR_ENTRIES first[e] = row * (COUNT + 1u);
    if (FACTORS == DIAGONALS) {
        uint start = stored_row(row, STORED_GAP) - TABLE_FIRST_ROW << log_stored_length(FORM);
        FOR_ENTRIES first[e] = start + stored_entry(FORM, column * ENTRIES + e);
        stride = TABLE_ROWS << log_stored_length(FORM);
    }
#define RESULT result[(ROW_START(result, poly + p, row) / ENTRIES + column) * ENTRIES + e]
    Wide sums[SUMS];
    [[unroll]] for (uint i = 0u; i < SUMS; i++) sums[i] = Wide(ZERO, ZERO);
    if (CONTINUES) FOR_POLYS(LANE_POLYS) FOR_ENTRIES sums[p * ENTRIES + e].low = RESULT;
    if (FACTORS == SCALARS && poly == 0u) FOR_ENTRIES sums[e].low = add(sums[e].low, factors[first[0] + COUNT]);
    EACH_PAIR(ADD_PAIR)
    FOR_POLYS(LANE_POLYS) FOR_ENTRIES RESULT = reduce_wide(sums[p * ENTRIES + e]);
}
