// result = Σ term·factor over up to 4 terms, or with MANY_TERMS 16, each in a buffer of its own. The
// sum is kept in 128 bits and reduced once.

#include "modular.glsl"

// The table has, for each row, a residue for each term and then a constant for the first polynomial.
const uint SCALARS = 0u;
// Each even term is multiplied by the next, as polynomials in a second variable.
const uint PRODUCTS = 1u;
// The table has, for each term, some rows of a diagonal, with a word for each run of entries.
const uint DIAGONALS = 2u;

layout(constant_id = 2) const uint FACTORS = 0;

#define COUNT bitfieldExtract(launch.arguments[0], 0, 8)
// An earlier dispatch left the sum of earlier terms in the result.
#define CONTINUES (bitfieldExtract(launch.arguments[0], 8, 8) != 0u)
#define LOG_RUN bitfieldExtract(launch.arguments[0], 16, 8)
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
#define ENTRY(k, name, poly) name[row_start(TERM(k), poly, gl_WorkGroupID.y) + index]

// An item has at most 16 polynomials, so a pair adds at most 8 products below 2^120, and 8 pairs 2^126.
#define ADD_PAIR(k, even, odd) \
    if (FACTORS == PRODUCTS) { \
        for (uint i = 0u; k < COUNT && i < TERM(k).polys; i++) { \
            if (poly - i < TERM(k + 1).polys) accumulate(sum, ENTRY(k, even, i), ENTRY(k + 1, odd, poly - i)); \
        } \
    } else { \
        if (poly < TERM(k).polys) accumulate(sum, ENTRY(k, even, poly), factors[first + k * stride]); \
        if (poly < TERM(k + 1).polys) accumulate(sum, ENTRY(k + 1, odd, poly), factors[first + (k + 1) * stride]); \
    }

void main() {
    uint poly = entry_lane(), row = this_row(), index = entry_index();
    select_prime(prime_of_row(row));
    uint first = row * (COUNT + 1u), stride = 1u;
    if (FACTORS == DIAGONALS) {
        first = (((stored_row(row, STORED_GAP) - TABLE_FIRST_ROW) << LOG_DEGREE) + index) >> LOG_RUN;
        stride = TABLE_ROWS << (LOG_DEGREE - LOG_RUN);
    }
    uint to = ROW_START(result, poly, row) + index;
    Wide sum = Wide(ZERO, ZERO);
    if (CONTINUES) sum.low = result[to];
    if (FACTORS == SCALARS && poly == 0u) sum.low = add(sum.low, factors[first + COUNT]);
    EACH_PAIR(ADD_PAIR)
    result[to] = reduce_wide(sum);
}
