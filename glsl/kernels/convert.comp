#version 450
#extension GL_GOOGLE_include_directive : require

// The last inverse pass of each lane's rows, their conversion to every other prime of the dispatch, and the first
// forward pass of those. Coefficients never reach global memory.
//
// The Chinese remainder theorem gives the integer X below the rows' product Q, as words that are shifted up until Q
// has 24 bits in the last. It is cut into limbs from the top, so a small Q leaves the last limbs zero.
//
// A result is the sum of the limbs times their weights, whose own two limbs make two columns with no carries.
// Winograd's trick takes a·c + b·d as (a + d)(b + c) − a·b − c·d, where a·b is the same for all primes and c·d is in
// the table. The weights have a factor 2^30, which one step of Montgomery's reduction removes. The limbs add up to less
// than 15·2^30, so the low column fits a word, and a result is below 16q.

#define OUTER_TWIDDLES
#include "transform.glsl"

layout(constant_id = 8) const uint LIMBS = 4;

// Whether to take the integers nearest zero. They are raised by (Q − 1)/2, which the table takes off again.
#define CENTRED (launch.arguments[0] != 0u)
#define LANE_STRIDE launch.arguments[1]
#define END_ROW launch.arguments[2]

const uint LIMB_BITS = LIMBS > 15u ? 29u : 30u, LIMB_PAIRS = (LIMBS + 1u) / 2u;
const uint WORDS = (LIMBS * LIMB_BITS + 8u + 31u) / 32u, VECTORS = (WORDS + 3u) / 4u;

// For each lane: 2^55 over one more than Q's last word, the first vector of words that is not zero, and the pairs of
// limbs that are not; then −Q and Q. For each source q: the `Factor` that is the inverse of Q/q, and Q/q. For each
// prime of the chain: where the two columns start; q's limbs and −1/q; and for each pair of limbs the low limbs of
// their weights, then the high ones.
layout(binding = 2) readonly buffer Conversions { uvec4 conversions[]; };

OPERAND(0, writeonly restrict, result);
OPERAND(1, readonly restrict, sources);

const uint ALL_WORDS = HELD * WORDS, ALL_PAIRS = HELD * LIMB_PAIRS;
uint words[ALL_WORDS];
uvec2 limbs[ALL_PAIRS];

// Each entry's words gain `held` times the number at `at`, modulo their range. No sum overflows, as in `wide_product`.
// A small multiple has no high half.
void add_multiples(uint at, uint first_vector, bool is_small) {
    word carries[HELD];
    [[unroll]] for (uint i = 0u; i < HELD; i++) carries[i] = ZERO;
    [[unroll]] for (uint vector = 0u; vector < VECTORS; vector++) if (vector >= first_vector) {
        uvec4 number = conversions[at + vector];
        [[unroll]] for (uint step = 0u; step < 4u * HELD; step++) {
            uint i = step % HELD, part = step / HELD, place = i * WORDS + min(4u * vector + part, WORDS - 1u);
            if (4u * vector + part < WORDS) {
                word low = add(add(product32(low_half(held[i]), number[part]), widen(words[place])), widen(low_half(carries[i])));
                words[place] = low_half(low);
                word upper = add(product32(high_half(held[i]), number[part]), widen(high_half(low)));
                carries[i] = is_small ? widen(high_half(low)) : add(upper, widen(high_half(carries[i])));
            }
        }
    }
}

// The sum is below 4Q for each of at most 63 sources, so the last word holds it.
void gather(uint lane, uint table, uvec4 header) {
    [[unroll]] for (uint place = 0u; place < ALL_WORDS; place++) words[place] = 0u;
    for (uint source = 0u; source < group_row_count(lane); source++) {
        select_prime(prime_of_row(group_first_row(lane) + source));
        uint from = ROW_START(sources, lane, source), at = table + 1u + 2u * VECTORS + source * (1u + VECTORS);
        [[unroll]] for (uint i = 0u; i < HELD; i++) held[i] = sources[inner_place(from, i)];
        inverse_pass();
        settle_block();
        uvec4 inverse = conversions[at];
        word centre = CENTRED ? shift_right(q, 1u) : ZERO;
        [[unroll]] for (uint i = 0u; i < HELD; i++) {
            held[i] = mul_lazy(add(held[i], centre), Factor(join(inverse.x, inverse.y), join(inverse.z, inverse.w)));
        }
        add_multiples(at + 1u, header.y, false);
    }
    // The quotient by Q is this estimate or one more. Taking off too much leaves a negative number.
    [[unroll]] for (uint i = 0u; i < HELD; i++) held[i] = widen((high_product32(words[i * WORDS + WORDS - 1u], header.x) >> 23u) + 1u);
    add_multiples(table + 1u, header.y, true);
    [[unroll]] for (uint i = 0u; i < HELD; i++) held[i] = widen(words[i * WORDS + WORDS - 1u] >> 31u);
    add_multiples(table + 1u + VECTORS, header.y, true);
}

uint limb(uint i, uint number) {
    uint bit = 32u * WORDS - 8u - LIMB_BITS * (min(number, LIMBS - 1u) + 1u), shift = bit % 32u;
    uint low = words[i * WORDS + bit / 32u], high = words[i * WORDS + min(bit / 32u + 1u, WORDS - 1u)];
    return number < LIMBS ? (low >> shift | (high << 1u) << (31u - shift)) & ((1u << LIMB_BITS) - 1u) : 0u;
}

word own_products[HELD];

void evaluate(uint entry, uint pairs) {
    uvec4 starts = conversions[entry], modulus = conversions[entry + 1u];
    word low[HELD];
    [[unroll]] for (uint i = 0u; i < HELD; i++) {
        low[i] = sub(join(starts.x, starts.y), own_products[i]);
        held[i] = sub(join(starts.z, starts.w), own_products[i]);
    }
    [[unroll]] for (uint pair = 0u; pair < LIMB_PAIRS; pair++) if (pair < pairs) {
        uvec4 weights = conversions[entry + 2u + pair];
        [[unroll]] for (uint i = 0u; i < HELD; i++) {
            uvec4 raised = weights + limbs[i * LIMB_PAIRS + pair].yxyx;
            low[i] = add(low[i], product32(raised.x, raised.y));
            held[i] = add(held[i], product32(raised.z, raised.w));
        }
    }
    [[unroll]] for (uint i = 0u; i < HELD; i++) {
        uint multiple = low_half(low[i]) * modulus.z & ((1u << 30u) - 1u);
        word carry = shift_right(add(low[i], product32(multiple, modulus.x)), 30u);
        held[i] = add(add(held[i], carry), product32(multiple, modulus.y));
    }
}

void main() {
    uint lane = pass_lane(), first = group_first_row(lane), count = group_row_count(lane), table = lane * LANE_STRIDE;
    uvec4 header = conversions[table];
    gather(lane, table, header);

    [[unroll]] for (uint i = 0u; i < HELD; i++) own_products[i] = ZERO;
    [[unroll]] for (uint place = 0u; place < ALL_PAIRS; place++) {
        uint i = place / LIMB_PAIRS, pair = place % LIMB_PAIRS;
        limbs[place] = uvec2(limb(i, 2u * pair), limb(i, 2u * pair + 1u));
        own_products[i] = add(own_products[i], product32(limbs[place].x, limbs[place].y));
    }

    uint targets = table + 1u + 2u * VECTORS + launch.group_rows * (1u + VECTORS);
    uint row = in_group(lane, launch.first_row) ? first + count : launch.first_row;
    for (; row < END_ROW; row += row + 1u == first ? count + 1u : 1u) {
        select_prime(prime_of_row(row));
        evaluate(targets + prime * (2u + LIMB_PAIRS), header.z);
        // Unless the prime is narrow, the first stage needs what it does not multiply to be as small as a product.
        if (!is_narrow()) {
            [[unroll]] for (uint i = 0u; i < HELD / 2u; i++) held[i] = fold(fold(held[i], q8), q4);
        }
        forward_pass(row);
        settle_block();
        uint to = ROW_START(result, lane, row);
        [[unroll]] for (uint i = 0u; i < HELD; i++) result[inner_place(to, i)] = held[i];
    }
}
