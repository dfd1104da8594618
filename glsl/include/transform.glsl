// One pass of the negacyclic NTT, or of its inverse, over `held`. A kernel loads `held`, calls one
// of these and stores it, and fuses its own work into the load or the store.
//
// Forward: load at `outer_index`, store at `inner_index`. Inverse: the other way round.

#ifdef SHUFFLES
#extension GL_KHR_shader_subgroup_shuffle : require
#endif

#include "butterfly.glsl"
#include "exchange.glsl"

// A row for each prime, from that of the dispatch's first row. A round that starts at stage s
// finds node n of its butterfly tree for group g at (n << s) + g, so neighbouring threads read
// neighbouring twiddles. Entry 0 is the root's twiddle over N.
layout(binding = 1) readonly buffer Twiddles { Factor twiddles[]; };

uint twiddle_row() { return (prime - prime_of_row(launch.first_row)) << launch.log_degree; }

// Known at compile time, which lets the first round use scalar twiddles and skip its folds.
const bool SINGLE_OUTERMOST = OUTERMOST && ROUNDS == 1u;

uint round_stage(uint low) { return SINGLE_OUTERMOST ? 0u : launch.log_degree - low - LOG_RADIX; }
uint round_group(uint slot, uint low) { return SINGLE_OUTERMOST ? 0u : row_thread(slot) >> low; }

// Each loop below runs over a fixed range, which is what drivers unroll reliably.
void forward_round(uint low) {
    uint stage = round_stage(low);
    [[unroll]] for (uint layer = 0u; layer < LOG_RADIX; layer++) {
        uint gap = RADIX >> (layer + 1u);
        Factor w;
        [[unroll]] for (uint pair = 0u; pair < HELD / 2u; pair++) {
            uint i = 2u * pair - (pair & (gap - 1u));
            uint node = (RADIX + (i & (RADIX - 1u))) >> (LOG_RADIX - layer);
            if ((pair & (gap - 1u)) == 0u) w = twiddles[twiddle_row() + (node << stage) + round_group(i >> LOG_RADIX, low)];
            forward_butterfly(held[i], held[i + gap], w, layer, SINGLE_OUTERMOST);
        }
    }
}

// An inverse twiddle is minus the forward one at the mirrored place in its stage, and the
// butterfly takes its difference the other way round.
void inverse_round(uint low, bool last) {
    uint stage = round_stage(low);
    [[unroll]] for (uint layer = 0u; layer < LOG_RADIX; layer++) {
        uint gap = 1u << layer;
        Factor w;
        [[unroll]] for (uint pair = 0u; pair < HELD / 2u; pair++) {
            uint i = 2u * pair - (pair & (gap - 1u));
            if (last && layer == LOG_RADIX - 1u) {
                if (pair == 0u) w = twiddles[twiddle_row()];
                last_inverse_butterfly(held[i], held[i + gap], w);
            } else {
                uint node = (2u * RADIX - 1u - (i & (RADIX - 1u))) >> (layer + 1u);
                uint group = (1u << stage) - 1u - round_group(i >> LOG_RADIX, low);
                if ((pair & (gap - 1u)) == 0u) w = twiddles[twiddle_row() + (node << stage) + group];
                inverse_butterfly(held[i], held[i + gap], w, (i & gap >> 1) != 0u);
            }
        }
    }
}

// Leaves values lazy; `reduce_forward` makes residues of them.
void forward_pass() {
    for (uint round = 0u; round < ROUNDS; round++) {
        uint low = outer_low() - round * LOG_RADIX;
        forward_round(low);
        if (ROUNDS > 1u) exchange(low, low == 0u ? inner_low() : low - LOG_RADIX);
    }
}

// The outermost pass leaves residues, the others lazy values. It always has one round.
void inverse_pass() {
    for (uint round = 0u; round < ROUNDS; round++) {
        uint low = ROUNDS > 1u ? round * LOG_RADIX : outer_low();
        if (ROUNDS > 1u) exchange(low == 0u ? inner_low() : low - LOG_RADIX, low);
        inverse_round(low, SINGLE_OUTERMOST);
    }
}
