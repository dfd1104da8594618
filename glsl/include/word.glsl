// Unsigned 64-bit words, as `uint64_t` or as pairs of 32-bit halves. The build defines one of
// INT64, PAIRS and TEXTBOOK; the last is `uint64_t` left entirely to the compiler, as a baseline.

#extension GL_EXT_control_flow_attributes : require

#ifdef PAIRS

#define word uvec2

word join(uint low, uint high) { return uvec2(low, high); }
uint low_half(word x) { return x.x; }
uint high_half(word x) { return x.y; }

word add(word a, word b) {
    uint carry;
    uint low = uaddCarry(a.x, b.x, carry);
    return uvec2(low, a.y + b.y + carry);
}

word sub(word a, word b) {
    uint borrow;
    uint low = usubBorrow(a.x, b.x, borrow);
    return uvec2(low, a.y - b.y - borrow);
}

#else

#extension GL_EXT_shader_explicit_arithmetic_types_int64 : require

#define word uint64_t

word join(uint low, uint high) { return packUint2x32(uvec2(low, high)); }
uint low_half(word x) { return unpackUint2x32(x).x; }
uint high_half(word x) { return unpackUint2x32(x).y; }
word add(word a, word b) { return a + b; }
word sub(word a, word b) { return a - b; }

#endif

#define ZERO join(0u, 0u)

struct Wide {
    word low;
    word high;
};

word widen(uint x) { return join(x, 0u); }

// For a shift from 1 to 31.
word shift_right(word x, uint shift) {
    return join(low_half(x) >> shift | high_half(x) << (32u - shift), high_half(x) >> shift);
}

#ifdef TEXTBOOK

word product32(uint a, uint b) { return word(a) * word(b); }

// The exact high word from four partial products.
word high_product(word a, word b) {
    word a0 = a & 0xffffffffUL, a1 = a >> 32, b0 = b & 0xffffffffUL, b1 = b >> 32;
    word first = a1 * b0 + (a0 * b0 >> 32);
    word second = a0 * b1 + (first & 0xffffffffUL);
    return a1 * b1 + (first >> 32) + (second >> 32);
}

// Maps [0, 2·bound) to [0, bound).
word fold(word x, word bound) { return x >= bound ? x - bound : x; }

#else

// The paper's `mul_low_high`: compilers do not see that widened operands have zero high halves.
word product32(uint a, uint b) {
    uint low, high;
    umulExtended(a, b, high, low);
    return join(low, high);
}

// Maps [0, 2·bound) to [0, bound) for a bound of at most 2^63. The difference then lies in
// [−2^63, 2^63), so its sign replaces a 64-bit comparison.
word fold(word x, word bound) {
    word difference = sub(x, bound);
    return int(high_half(difference)) < 0 ? x : difference;
}

#endif

uint high_product32(uint a, uint b) { return high_half(product32(a, b)); }

// The full product. No partial sum overflows: (2^32 − 1)² + 2·(2^32 − 1) = 2^64 − 1.
Wide wide_product(word a, word b) {
    word bottom = product32(low_half(a), low_half(b));
    word first = add(product32(high_half(a), low_half(b)), widen(high_half(bottom)));
    word second = add(product32(low_half(a), high_half(b)), widen(low_half(first)));
    word top = add(product32(high_half(a), high_half(b)), widen(high_half(first)));
    return Wide(join(low_half(bottom), low_half(second)), add(top, widen(high_half(second))));
}

// The product's high word, less 0, 1 or 2: three fractions below one are dropped.
word high_product_estimate(word a, word b) {
    word top = add(product32(high_half(a), high_half(b)), widen(high_product32(high_half(a), low_half(b))));
    return add(top, widen(high_product32(low_half(a), high_half(b))));
}

// What the high halves add to the high half of a·b modulo 2^64.
uint cross_products(word a, word b) { return low_half(a) * high_half(b) + high_half(a) * low_half(b); }

// a·b + c modulo 2^64.
word low_product_plus(word a, word b, word c) {
    word bottom = add(product32(low_half(a), low_half(b)), c);
    return join(low_half(bottom), high_half(bottom) + cross_products(a, b));
}

// sum += a·b, for a sum that stays below 2^128 and with a + b < 2^64 − 2^32, so that the cross products share a word.
void accumulate(inout Wide sum, word a, word b) {
    word bottom = add(product32(low_half(a), low_half(b)), widen(low_half(sum.low)));
    word middle = add(product32(high_half(a), low_half(b)), widen(high_half(bottom)));
    middle = add(add(product32(low_half(a), high_half(b)), middle), widen(high_half(sum.low)));
    word top = add(product32(high_half(a), high_half(b)), sum.high);
    sum = Wide(join(low_half(bottom), low_half(middle)), add(top, widen(high_half(middle))));
}
