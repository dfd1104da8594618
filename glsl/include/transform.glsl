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

// The stages before a round of stride 2^low, and those that it does.
uint first_stage(uint low) { return LOG_DEGREE - ROW_LOW - LOG_RADIX + (OUTER_LOW - low); }
uint layers(uint low) { return SPREAD ? min(LOG_RADIX, STAGES - (OUTER_LOW - low)) : LOG_RADIX; }

// Passes of several rounds are unrolled if they are outermost, so this is known when compiling.
bool is_first_round(uint low) { return OUTERMOST && low == OUTER_LOW; }

// Where the twiddles of a slot's group begin. An inverse twiddle is minus the forward one at the mirrored place in
// its stage.
uint first_twiddle(uint slot, uint low, bool mirrored) {
    uint group = is_first_round(low) ? 0u : (SPREAD ? round_thread(slot, low) : row_thread(slot, low)) >> low;
    if (mirrored) group = (1u << first_stage(low)) - 1u - group;
#ifdef OUTER_TWIDDLES
    // A table of the outermost pass's alone, for the whole chain.
    return (prime << STAGES) + group;
#else
    return ((prime - prime_of_row(launch.first_row)) << LOG_DEGREE) + group;
#endif
}

#define FOR_COLUMNS(j, i) [[unroll]] for (uint column = 0u, j = i; column < COLUMNS; column++, j += RADIX)

// Each loop below runs over a fixed range and has no special first or last step, which is what
// drivers unroll reliably. Each twiddle is fetched while the one before is in use: Intel's
// scheduler otherwise waits for every one of them.
void forward_round(uint low, bool narrow, uint zero) {
    uint stage = first_stage(low);
    [[unroll]] for (uint slot = 0u; slot < SLOTS; slot += COLUMNS) {
        uint first = first_twiddle(slot, low, false) + zero;
        Factor w, next = unpack(twiddles[first + (1u << stage)]);
        [[unroll]] for (uint layer = 0u; layer < LOG_RADIX; layer++) {
            uint gap = RADIX >> (layer + 1u);
            if (layer < layers(low)) [[unroll]] for (uint pair = 0u; pair < RADIX / 2u; pair++) {
                uint k = 2u * pair - (pair & (gap - 1u)), i = slot * RADIX + k;
                if ((pair & (gap - 1u)) == 0u) {
                    uint node = (RADIX + k) >> (LOG_RADIX - layer);
                    w = next;
                    if (node + 1u < 1u << layers(low)) next = unpack(twiddles[first + ((node + 1u) << stage)]);
                }
                FOR_COLUMNS(j, i) forward_butterfly(held[j], held[j + gap], w, layer, is_first_round(low), narrow);
            }
        }
    }
}

// Visits the nodes from last to first. In the outermost round, entry 0 stands in for node 1.
void inverse_round(uint low) {
    uint stage = first_stage(low), last_node = (1u << layers(low)) - 1u, skipped = LOG_RADIX - layers(low);
    bool ends = is_first_round(low);
    [[unroll]] for (uint slot = 0u; slot < SLOTS; slot += COLUMNS) {
        uint first = first_twiddle(slot, low, true);
        Factor w, next = unpack(twiddles[first + (ends && RADIX == 2u ? 0u : last_node << stage)]);
        [[unroll]] for (uint layer = 0u; layer < LOG_RADIX; layer++) {
            uint gap = 1u << layer;
            if (layer >= skipped && layer + uint(ends) < LOG_RADIX) [[unroll]] for (uint pair = 0u; pair < RADIX / 2u; pair++) {
                uint k = 2u * pair - (pair & (gap - 1u)), i = slot * RADIX + k;
                if ((pair & (gap - 1u)) == 0u) {
                    uint node = (2u * RADIX - 1u - k) >> (layer + 1u);
                    w = next;
                    if (node > 1u) next = unpack(twiddles[first + (ends && node == 2u ? 0u : (node - 1u) << stage)]);
                }
                FOR_COLUMNS(j, i) inverse_butterfly(held[j], held[j + gap], w, layer > skipped && (k & gap >> 1) != 0u);
            }
        }
        if (ends) {
            [[unroll]] for (uint i = 0u; i < RADIX / 2u; i++) {
                FOR_COLUMNS(j, i) last_inverse_butterfly(held[j], held[j + RADIX / 2u], next);
            }
        }
    }
}

// One of these two loops has a single trip, and vanishes. Rolled rounds keep the code small.
const bool ROLLED = ROUNDS > 1u && !UNROLLED && !SPREAD;
#define FOR_UNROLLED_ROUNDS [[unroll]] for (uint round = 0u; round < (ROLLED ? 1u : ROUNDS); round++)

void forward_rounds(bool narrow, uint zero) {
    uint low = OUTER_LOW + LOG_RADIX;
    do {
        FOR_UNROLLED_ROUNDS {
            low -= LOG_RADIX;
            forward_round(low, narrow, zero);
            if (ROUNDS > 1u) exchange(low, low == LAST_LOW ? inner_low() : low - LOG_RADIX);
        }
    } while (ROLLED && low != LAST_LOW);
}

// Leaves values lazy; `reduce_forward` makes residues of them. `turn` is any small number that differs from one trip
// of the caller's loop to the next.
//
// Compilers would load all the twiddles before the branch or that loop, and so halve the occupancy. The zeros that
// they cannot see through keep each load in its place.
void forward_pass(uint turn) {
    if (is_narrow()) forward_rounds(true, turn >> 16);
    else forward_rounds(false, NARROW == NEVER ? turn >> 16 : (turn + constants.bits) >> 16);
}

// The outermost pass leaves residues, the others lazy values.
void inverse_pass() {
    uint low = LAST_LOW;
    do {
        FOR_UNROLLED_ROUNDS {
            if (ROUNDS > 1u) exchange(low == LAST_LOW ? inner_low() : low - LOG_RADIX, low);
            inverse_round(low);
            low += LOG_RADIX;
        }
    } while (ROLLED && low <= OUTER_LOW);
}
