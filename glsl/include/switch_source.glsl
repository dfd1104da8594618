// Where a key switch takes its three polynomials (c0, c1, t).

// The three polynomials of `left`.
const uint TRIPLE = 0u;
// The product of the pairs `left` and `right`.
const uint PRODUCT = 1u;
// (σ(left0), 0, σ(left1)).
const uint AUTOMORPHISM = 2u;
// The square of the pair `left`, or twice that.
const uint SQUARE = 3u;

layout(constant_id = 8) const uint SOURCE = 0;

// For a square, it is the factor.
#define ELEMENT launch.arguments[0]

word times_factor(word x) { return ELEMENT == 2u ? add(x, x) : x; }
