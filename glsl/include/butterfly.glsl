// Harvey's lazy butterflies. `layer` counts the stages that a round has already done in registers,
// and like every flag here is known when the pipeline is compiled.

#include "modular.glsl"

bool is_narrow() { return NARROW == ALWAYS || NARROW == BY_SIZE && constants.bits <= 56u; }

#ifdef TEXTBOOK

// Values stay below 4q.
void forward_butterfly(inout word x, inout word y, Factor w, uint layer, bool fresh, bool narrow) {
    word kept = fold(x, q2), product = mul_lazy(y, w);
    x = kept + product;
    y = kept - product + q2;
}

word reduce_forward(word x) { return reduce_4q(x); }

// Values stay below 2q.
void inverse_butterfly(inout word x, inout word y, Factor w, bool products) {
    word difference = y - x + q2;
    x = fold(x + y, q2);
    y = mul_lazy(difference, w);
}

void last_inverse_butterfly(inout word x, inout word y, Factor scaled_w) {
    word difference = y - x + q2;
    x = mul_factor(x + y, constants.degree_inverse);
    y = mul_factor(difference, scaled_w);
}

#else

// Values stay below 16q. The product takes any y and is below 4q, so a stage raises the bound of
// x by 4q, and folding x below 8q pays for two stages. A `fresh` round starts below 4q, which
// pays for three.
//
// A narrow prime needs no folds. Every value is a first stage's x, give or take 4q a stage. With 80q added to
// those, 17 stages stay above zero. They stay below 244·2^56 too, if x was below 96·2^56.
void forward_butterfly(inout word x, inout word y, Factor w, uint layer, bool fresh, bool narrow) {
    word product = mul_lazy(y, w);
    if (narrow) {
        word kept = fresh && layer == 0u ? add(x, low_product_plus(q, widen(80u), ZERO)) : x;
        x = add(kept, product);
        y = sub(kept, product);
        return;
    }
    bool folds = fresh ? layer >= 3u && layer % 2u == 1u : layer % 2u == 0u;
    word kept = folds ? fold(x, q8) : x;
    x = add(kept, product);
    y = add(kept, sub(q4, product));
}

word reduce_forward(word x) { return NARROW == NEVER ? reduce_8q(fold(x, q8)) : reduce_4q(reduce_lazy(x)); }

// Values stay below 8q, so sums and raised differences stay below 16q. Two `products` of the
// stage before are each below 4q, and their sum needs no fold.
void inverse_butterfly(inout word x, inout word y, Factor w, bool products) {
    word sum = add(x, y), difference = sub(add(y, q8), x);
    x = products ? sum : fold(sum, q8);
    y = mul_lazy(difference, w);
}

// The last stage, with the factor 1/N and the final reduction. Since q = c·N + 1, the sum
// h·N + l divided by N is h − l·c, where l·c < q and h < 16q/N ≤ q.
void last_inverse_butterfly(inout word x, inout word y, Factor scaled_w) {
    word sum = add(x, y), difference = sub(add(y, q8), x);
    word l = widen(low_half(sum) & ((1u << LOG_DEGREE) - 1u));
    x = sub_mod(shift_right(sum, LOG_DEGREE), low_product_plus(l, shift_right(q, LOG_DEGREE), ZERO));
    y = mul_factor(difference, scaled_w);
}

#endif
