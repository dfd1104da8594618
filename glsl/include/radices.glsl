// Constants for mixed-radix conversion: an integer below p0·p1·… is v0 + p0·(v1 + p1·(…)).

struct Radix {
    Factor value;
    Factor inverse;
};

layout(binding = 2) readonly buffer Radices { Radix radices[]; };

// The place in `radices` of the prime of `row`, modulo the selected prime.
uint radix_of_row(uint row) { return prime * constants.chain_length + prime_of_row(row); }
