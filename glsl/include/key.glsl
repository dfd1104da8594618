// Keys, packed to about their primes' widths.
//
// A block of a key begins with a half word for each prime of the chain: where its rows start, in fours of half words. A digit's
// two rows are then three planes. For each entry, the first has both low halves, the second the next 16 bits of both,
// and the third `top_bits` more of both.

#include "modular.glsl"

// The entries that a plane has room for, which keeps all of them aligned.
const uint KEY_ROW = LOG_DEGREE < 5u ? 32u : 1u << LOG_DEGREE;

bool has_top_bits() { return TOP_BITS == ALWAYS || TOP_BITS == BY_SIZE && constants.top_bits != 0u; }

// In fours of half words.
uint digit_stride() { return (KEY_ROW >> 5u) * (48u + constants.top_bits) >> 1u; }

// A block is an array of `uvec2`, so that neighbouring entries share their loads.
#define KEY_START(block) block[prime >> 1u][prime & 1u]

// Sets the two words of `pair` from the digit at `start` of a block.
#define LOAD_KEY(block, start, index, pair) { \
    uint plane = (start) << 1u; \
    uvec2 lows = block[plane + (index)], middles = block[plane + KEY_ROW + ((index) >> 1u)]; \
    uint middle = ((index) & 1u) == 0u ? middles.x : middles.y; \
    uvec2 highs = uvec2(middle & 0xffffu, middle >> 16u); \
    if (has_top_bits()) { \
        uint bits = constants.top_bits, bit = 2u * bits * (index); \
        uvec2 both = block[plane + 3u * KEY_ROW / 2u + (bits * ((index) >> 1u) >> 4u)]; \
        uint tops = ((bit & 32u) == 0u ? both.x : both.y) >> (bit & 31u); \
        highs |= (uvec2(tops, tops >> bits) & ((1u << bits) - 1u)) << 16u; \
    } \
    pair[0] = join(lows.x, highs.x); \
    pair[1] = join(lows.y, highs.y); \
}
