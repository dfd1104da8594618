// One pass of the negacyclic NTT, or of its inverse, over `held`. A kernel loads `held`, calls one
// of these and stores it, and fuses its own work into the load or the store.
//
// Forward: load at `outer_place`, store at `inner_place`. Inverse: the other way round.

#ifdef SHUFFLES
#extension GL_KHR_shader_subgroup_shuffle : require
#endif

#include "butterfly.glsl"
#include "exchange.glsl"

// A row for each prime, from that of the dispatch's first row. A round that starts at stage s
// finds node n of its butterfly tree for group g at (n << s) + g, so neighbouring threads read
// neighbouring twiddles. Entry 0 is the root's twiddle over N.
layout(binding = 1) readonly buffer Twiddles { PackedFactor twiddles[]; };

// Where the twiddles of a slot's group begin, for a round of stride 2^low. An inverse twiddle is
// minus the forward one at the mirrored place in its stage.
uint first_twiddle(uint slot, uint low, bool mirrored) {
    uint group = OUTERMOST ? 0u : row_thread(slot) >> low;
    if (mirrored) group = (1u << (LOG_DEGREE - low - LOG_RADIX)) - 1u - group;
    return ((prime - prime_of_row(launch.first_row)) << LOG_DEGREE) + group;
}

#define FOR_COLUMNS(j, i) [[unroll]] for (uint column = 0u, j = i; column < COLUMNS; column++, j += RADIX)

// Each loop below runs over a fixed range and has no special first or last step, which is what
// drivers unroll reliably. Each twiddle is fetched while the one before is in use: Intel's
// scheduler otherwise waits for every one of them.
void forward_round(uint low) {
    uint stage = LOG_DEGREE - low - LOG_RADIX;
    [[unroll]] for (uint slot = 0u; slot < SLOTS; slot += COLUMNS) {
        uint first = first_twiddle(slot, low, false);
        Factor w, next = unpack(twiddles[first + (1u << stage)]);
        [[unroll]] for (uint layer = 0u; layer < LOG_RADIX; layer++) {
            uint gap = RADIX >> (layer + 1u);
            [[unroll]] for (uint pair = 0u; pair < RADIX / 2u; pair++) {
                uint k = 2u * pair - (pair & (gap - 1u)), i = slot * RADIX + k;
                if ((pair & (gap - 1u)) == 0u) {
                    uint node = (RADIX + k) >> (LOG_RADIX - layer);
                    w = next;
                    if (node + 1u < RADIX) next = unpack(twiddles[first + ((node + 1u) << stage)]);
                }
                FOR_COLUMNS(j, i) forward_butterfly(held[j], held[j + gap], w, layer, OUTERMOST);
            }
        }
    }
}

const uint PLAIN_INVERSE_LAYERS = OUTERMOST ? LOG_RADIX - 1u : LOG_RADIX;

// Visits the nodes from last to first. In the outermost round, entry 0 stands in for node 1.
void inverse_round(uint low) {
    uint stage = LOG_DEGREE - low - LOG_RADIX;
    [[unroll]] for (uint slot = 0u; slot < SLOTS; slot += COLUMNS) {
        uint first = first_twiddle(slot, low, true);
        Factor w, next = unpack(twiddles[first + (OUTERMOST && RADIX == 2u ? 0u : (RADIX - 1u) << stage)]);
        [[unroll]] for (uint layer = 0u; layer < PLAIN_INVERSE_LAYERS; layer++) {
            uint gap = 1u << layer;
            [[unroll]] for (uint pair = 0u; pair < RADIX / 2u; pair++) {
                uint k = 2u * pair - (pair & (gap - 1u)), i = slot * RADIX + k;
                if ((pair & (gap - 1u)) == 0u) {
                    uint node = (2u * RADIX - 1u - k) >> (layer + 1u);
                    w = next;
                    if (node > 1u) next = unpack(twiddles[first + (OUTERMOST && node == 2u ? 0u : (node - 1u) << stage)]);
                }
                FOR_COLUMNS(j, i) inverse_butterfly(held[j], held[j + gap], w, (k & gap >> 1) != 0u);
            }
        }
        if (OUTERMOST) {
            [[unroll]] for (uint i = 0u; i < RADIX / 2u; i++) {
                FOR_COLUMNS(j, i) last_inverse_butterfly(held[j], held[j + RADIX / 2u], next);
            }
        }
    }
}

// Leaves values lazy; `reduce_forward` makes residues of them. The rounds stay a loop, which keeps
// the code small, and one that vanishes when there is a single round.
void forward_pass() {
    uint low = OUTER_LOW + LOG_RADIX;
    do {
        low -= LOG_RADIX;
        forward_round(low);
        if (ROUNDS > 1u) exchange(low, low == 0u ? inner_low() : low - LOG_RADIX);
    } while (ROUNDS > 1u && low != 0u);
}

// The outermost pass leaves residues, the others lazy values. It always has one round.
void inverse_pass() {
    uint low = ROUNDS > 1u ? 0u : OUTER_LOW;
    do {
        if (ROUNDS > 1u) exchange(low == 0u ? inner_low() : low - LOG_RADIX, low);
        inverse_round(low);
        low += LOG_RADIX;
    } while (ROUNDS > 1u && low <= OUTER_LOW);
}
