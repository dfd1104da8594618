// Where a diagonal's entries lie in its rows.

#include "launch.glsl"

// A `form` has the log of the entries that a word stands for in its low byte. Its next bit is set if only the lower
// half of a row is stored, which the upper mirrors.
uint log_stored_length(uint form) { return LOG_DEGREE - (form & 255u) - (form >> 8u); }

uint stored_entry(uint form, uint index) {
    bool is_image = (form >> 8u & index >> (LOG_DEGREE - 1u)) != 0u;
    return (is_image ? index ^ ((1u << LOG_DEGREE) - 1u) : index) >> (form & 255u);
}
