// Arithmetic modulo one prime q < 2^60, so that 16q fits in a word.

#ifndef MODULAR_GLSL
#define MODULAR_GLSL

#include "word.glsl"
#include "launch.glsl"

// A factor w < q with ⌊w·2^64 / q⌋.
struct Factor {
    word value;
    word quotient;
};

// A factor in one load; lavapipe would load a struct's members one by one.
#ifdef PAIRS
#define PackedFactor uvec4
Factor unpack(uvec4 factor) { return Factor(factor.xy, factor.zw); }
#else
#define PackedFactor u64vec2
Factor unpack(u64vec2 factor) { return Factor(factor.x, factor.y); }
#endif

struct Prime {
    word value;
    // 2^64 − q. Computed here, it would be folded back into a subtraction.
    word negated;
    // The multiple of q in [2^60, 2^60 + q), which is above any residue of any prime.
    word cover;
    // ⌊2^(bits + 62) / q⌋.
    word short_ratio;
    Factor one;
    Factor word_radix;
    Factor degree_inverse;
    uint bits;
    uint chain_length;
    // See `key.glsl`.
    uint top_bits;
};

// Whether primes below 2^56 get forward butterflies of their own, and whether keys have a third plane. To count a
// path's instructions, it can be the only one.
const uint NEVER = 0u, BY_SIZE = 1u, ALWAYS = 2u;
layout(constant_id = 11) const uint NARROW = NEVER;
layout(constant_id = 13) const uint TOP_BITS = NEVER;

layout(binding = 0) readonly buffer Primes { Prime primes[]; };

// Loaded once; the compiler drops what a kernel does not use.
uint prime;
Prime constants;
word q, minus_q, q2, q4, q8;

void select_prime(uint position) {
    prime = position;
    constants = primes[position];
    q = constants.value;
    minus_q = constants.negated;
    q2 = add(q, q);
    q4 = add(q2, q2);
    q8 = add(q4, q4);
}

word add_mod(word a, word b) { return fold(add(a, b), q); }
word sub_mod(word a, word b) { return fold(add(a, sub(q, b)), q); }
word reduce_4q(word x) { return fold(fold(x, q2), q); }
word reduce_8q(word x) { return reduce_4q(fold(x, q4)); }

#ifdef TEXTBOOK

// x·w in [0, 2q) for any word x (Harvey 2014, algorithm 2).
word mul_lazy(word x, Factor w) { return x * w.value - high_product(x, w.quotient) * q; }
word mul_factor(word x, Factor w) { return fold(mul_lazy(x, w), q); }

#else

// x·w in [0, 4q) for any word x: the exact quotient leaves less than 2q, and the estimate is at
// most two short of it.
word mul_lazy(word x, Factor w) {
    word quotient = high_product_estimate(x, w.quotient);
    word low = add(product32(low_half(x), low_half(w.value)), product32(low_half(quotient), low_half(minus_q)));
    // A chain, which becomes multiply-adds or three-way sums. The quotient's terms come last, as it does.
    uint high = low_half(x) * high_half(w.value) + high_half(x) * low_half(w.value);
    high = high + high_half(quotient) * low_half(minus_q) + low_half(quotient) * high_half(minus_q);
    return join(low_half(low), high_half(low) + high);
}

word mul_factor(word x, Factor w) { return reduce_4q(mul_lazy(x, w)); }

#endif

// Any word to [0, 4q).
word reduce_lazy(word x) { return mul_lazy(x, Factor(widen(1u), constants.one.quotient)); }

// Any 128-bit value to [0, 8q).
word reduce_partly(Wide x) { return add(mul_lazy(x.high, constants.word_radix), reduce_lazy(x.low)); }

word reduce_wide(Wide x) { return reduce_8q(reduce_partly(x)); }

// A value below 2^(2·bits + 2), such as three products of residues and a residue, to one below 4.5q.
word shorten(Wide x) {
#ifdef TEXTBOOK
    return reduce_wide(x);
#else
    // Barrett on top = ⌊x / 2^(bits − 2)⌋ < 2^64. Cutting x costs the quotient under 1/2, cutting the
    // ratio under 1 and the estimate under 3, so the remainder is below 4.5q.
    uint shift = constants.bits - 2u;
    uvec3 halves = shift < 32u ? uvec3(low_half(x.low), high_half(x.low), low_half(x.high))
                               : uvec3(high_half(x.low), low_half(x.high), high_half(x.high));
    shift &= 31u;
    // Two steps, because a shift by 32 is undefined.
    uvec2 top = halves.xy >> shift | (halves.yz << 1) << (31u - shift);
    word quotient = high_product_estimate(join(top.x, top.y), constants.short_ratio);
    return low_product_plus(quotient, minus_q, x.low);
#endif
}

#ifdef TEXTBOOK
word reduce_short(Wide x) { return shorten(x); }
#else
word reduce_short(Wide x) { return reduce_8q(shorten(x)); }
#endif

// Keeps a long sum from overflowing without changing its residue. With M = 4·cover in
// [2^62, 2^63), a high word below M may grow by 2^62 between calls and is below M again after.
void relieve(inout Wide sum) {
    word doubled = add(constants.cover, constants.cover);
    sum.high = fold(sum.high, add(doubled, doubled));
}

#endif
