// Which entries of a row an invocation holds, and how invocations trade them between rounds.
//
// A pass does ROUNDS rounds of radix 2^LOG_RADIX. An invocation stands for 2^LOG_SLOTS threads.
// In a round of stride 2^low, the bits of an entry's index are, from the top: the thread's bits
// above `low`, the register's number, the thread's bits below `low`.
//
// A pass of several rounds keeps a block in shared memory, and its strides are those within the block.
// The innermost pass's block is a run of the row. The outermost's is 2^STAGES short runs, evenly spread.

layout(constant_id = 2) const uint LOG_RADIX = 3;
layout(constant_id = 3) const uint ROUNDS = 1;
layout(constant_id = 4) const uint LOG_SLOTS = 0;
layout(constant_id = 5) const uint LOG_WORK_GROUP = 8;
// The stride of the pass's outermost round, in the row.
layout(constant_id = 6) const uint ROW_LOW = 0;
// Only the outermost pass may have too few to fill its last round.
layout(constant_id = 9) const uint STAGES = 3;
layout(constant_id = 10) const bool UNROLLED = false;

const bool OUTERMOST = ROW_LOW + LOG_RADIX == LOG_DEGREE;
const bool INNERMOST = ROW_LOW + LOG_RADIX == STAGES;
const bool SPREAD = OUTERMOST && ROUNDS > 1u;
const uint RADIX = 1u << LOG_RADIX;
const uint SLOTS = 1u << LOG_SLOTS;
const uint HELD = RADIX * SLOTS;
// The slots of a single round are neighbouring columns, which share their twiddles.
const uint COLUMNS = ROUNDS == 1u ? SLOTS : 1u;
const uint LOG_THREADS = LOG_WORK_GROUP + LOG_SLOTS;
const uint LOG_BLOCK = LOG_RADIX + LOG_THREADS;
// The strides of the first round and the last.
const uint OUTER_LOW = ROUNDS > 1u ? LOG_THREADS : ROW_LOW;
const uint LAST_LOW = OUTER_LOW + LOG_RADIX - ROUNDS * LOG_RADIX;

// Against bank conflicts. Padding makes every address a constant offset, where there is room for it.
const bool PADDED = UNROLLED && LAST_LOW < 4u && LOG_BLOCK <= 10u;
const bool SWIZZLED = LAST_LOW < 4u && !PADDED;
const uint BLOCK = ROUNDS == 1u ? 1u : (1u << LOG_BLOCK) + (PADDED ? 1u << LOG_BLOCK >> 4u : 0u);

word held[HELD];
shared word block[BLOCK];

#ifdef SHUFFLES
// Pinned by the pipeline, with full subgroups. Slots sit just above the lanes, so that they widen
// the range of strides that needs no shared memory.
layout(constant_id = 7) const uint LOG_SUBGROUP = 3;
const uint LOG_REACH = LOG_SUBGROUP + LOG_SLOTS;

uint local_thread(uint slot) { return gl_SubgroupID << LOG_REACH | slot << LOG_SUBGROUP | gl_SubgroupInvocationID; }
#else
const uint LOG_REACH = 0u;

uint local_thread(uint slot) {
    return ROUNDS == 1u ? gl_LocalInvocationID.x << LOG_SLOTS | slot : slot << LOG_WORK_GROUP | gl_LocalInvocationID.x;
}
#endif

uint log_groups_in_row() { return LOG_DEGREE - LOG_RADIX - LOG_THREADS; }
uint pass_lane() { return gl_WorkGroupID.x >> log_groups_in_row(); }

uint group_in_row() { return gl_WorkGroupID.x & ((1u << log_groups_in_row()) - 1u); }

// Sixteen neighbouring threads meet different banks of a padded block if their four bits are different bits of the
// index, counted modulo 4. Where the register's bits lie among them, that takes a rotation.
uint round_thread(uint slot, uint low) {
    uint thread = local_thread(slot), end = 8u - LOG_RADIX, by = 4u - LOG_RADIX;
    if (!PADDED || LOG_REACH > 0u || LOG_BLOCK < 8u || LOG_RADIX > 3u || low == 0u || low > 3u) return thread;
    uint mask = (1u << end) - (1u << low);
    return thread & ~mask | ((thread & 15u & mask) << by | (thread & mask) >> 4u << low);
}

uint row_thread(uint slot, uint low) {
    return group_in_row() << LOG_THREADS | (ROUNDS > 1u ? round_thread(slot, low) : local_thread(slot));
}

uint spread(uint thread, uint low) { return (thread >> low) << (low + LOG_RADIX) | (thread & ((1u << low) - 1u)); }

// The stride at which entries meet global memory on the inner side. At stride one a subgroup's
// accesses would lie a radix apart, so above radix 4 one more exchange brings them together.
uint inner_low() {
    return ROUNDS == 1u || SPREAD || LOG_RADIX <= 2u ? LAST_LOW : LOG_RADIX <= LOG_REACH ? LOG_RADIX : OUTER_LOW;
}

// From an index in a spread block to one in the row, for the first work group.
uint scatter(uint index) {
    uint log_run = LOG_BLOCK - STAGES;
    return (index >> log_run) << (LOG_DEGREE - STAGES) | (index & ((1u << log_run) - 1u));
}

// Entry i of `held` in a row that begins at `start`. The register's part is added last, so that
// it becomes a constant offset from one address.
uint held_place(uint start, uint i, uint low) {
    uint slot = i >> LOG_RADIX, offset = (i & (RADIX - 1u)) << low;
    if (SPREAD) {
        return start + (group_in_row() << (LOG_BLOCK - STAGES)) + scatter(spread(round_thread(slot, low), low)) + scatter(offset);
    }
    // Shifted last, so that compilers see the alignment and load neighbours together.
    if (low == 0u) return (((start >> LOG_RADIX) + row_thread(slot, low)) << LOG_RADIX) + offset;
    return (start + spread(row_thread(slot, low), low)) + offset;
}

uint outer_place(uint start, uint i) { return held_place(start, i, OUTER_LOW); }
uint inner_place(uint start, uint i) { return held_place(start, i, inner_low()); }

uint arrange(uint index) { return SWIZZLED ? index ^ (index >> LOG_RADIX & 15u) : PADDED ? index + (index >> 4u) : index; }

// Both arrangements are linear, so the thread's part is computed once.
uint block_place(uint i, uint low) {
    uint thread = arrange(spread(round_thread(i >> LOG_RADIX, low), low)), offset = arrange((i & (RADIX - 1u)) << low);
    return SWIZZLED ? thread ^ offset : thread + offset;
}

#ifdef SHUFFLES
// Swaps one bit of the register's number with one bit of the thread's.
void swap_bits(uint register_bit, uint thread_bit) {
    uint partner = 1u << register_bit;
    if (thread_bit < LOG_SUBGROUP) {
        bool upper = (gl_SubgroupInvocationID >> thread_bit & 1u) == 1u;
        [[unroll]] for (uint i = 0u; i < HELD; i++) {
            if ((i & partner) != 0u) continue;
            word sent = upper ? held[i] : held[i | partner];
            uvec2 got = subgroupShuffleXor(uvec2(low_half(sent), high_half(sent)), 1u << thread_bit);
            held[i] = upper ? join(got.x, got.y) : held[i];
            held[i | partner] = upper ? held[i | partner] : join(got.x, got.y);
        }
    }
    [[unroll]] for (uint slot_bit = 0u; slot_bit < LOG_SLOTS; slot_bit++) {
        if (thread_bit != LOG_SUBGROUP + slot_bit) continue;
        uint both = partner | RADIX << slot_bit;
        [[unroll]] for (uint i = 0u; i < HELD; i++) {
            if ((i & both) != partner) continue;
            word moved = held[i];
            held[i] = held[i ^ both];
            held[i ^ both] = moved;
        }
    }
}
#endif

// One barrier is enough: an invocation writes only the places that it read last.
void exchange(uint from, uint to) {
    if (from == to) return;
#ifdef SHUFFLES
    if (max(from, to) <= LOG_REACH) {
        [[unroll]] for (uint bit = 0u; bit < LOG_RADIX; bit++) swap_bits(bit, min(from, to) + bit);
        return;
    }
#endif
    [[unroll]] for (uint i = 0u; i < HELD; i++) block[block_place(i, from)] = held[i];
    barrier();
    [[unroll]] for (uint i = 0u; i < HELD; i++) held[i] = block[block_place(i, to)];
}

// Between two transforms in one kernel, unless the first ended where the second begins.
void settle_block() {
    if (ROUNDS > 1u && (LOG_REACH > 0u || inner_low() != OUTER_LOW)) barrier();
}
