//! The operations on big integers, in coefficient form, by schoolbook methods. It shares no
//! arithmetic with the rest of the crate, and takes quadratic time.

use num_bigint::BigInt;

use crate::{Batch, DigitLayout, Group, Op, Ring, Rotation, Shape, Shaped, SwitchInput, SwitchKey};

type Poly = Vec<BigInt>;
type Item = Vec<Poly>;

fn residue(x: &BigInt, modulus: &BigInt) -> BigInt {
    (x % modulus + modulus) % modulus
}

fn nearest_zero(x: &BigInt, modulus: &BigInt) -> BigInt {
    let half = modulus / 2;
    residue(&(x + &half), modulus) - half
}

fn inverse(x: &BigInt, prime: &BigInt) -> BigInt {
    x.modpow(&(prime - 2), prime)
}

fn map(item: &Item, rule: impl Fn(&BigInt) -> BigInt) -> Item {
    item.iter().map(|poly| poly.iter().map(&rule).collect()).collect()
}

fn add(a: Item, b: Item) -> Item {
    let (mut longer, shorter) = if a.len() >= b.len() { (a, b) } else { (b, a) };
    longer.iter_mut().flatten().zip(shorter.iter().flatten()).for_each(|(x, y)| *x += y);
    longer
}

/// Adds `value · X^exponent`, where `X^N = −1`.
fn add_monomial(poly: &mut Poly, exponent: usize, value: BigInt) {
    let degree = poly.len();
    poly[exponent % degree] += if (exponent / degree).is_multiple_of(2) { value } else { -value };
}

fn multiply(a: &[Poly], b: &[Poly]) -> Item {
    let mut product = vec![vec![BigInt::ZERO; a[0].len()]; a.len() + b.len() - 1];
    for (m, f) in a.iter().enumerate() {
        for (n, g) in b.iter().enumerate() {
            for (i, x) in f.iter().enumerate() {
                g.iter().enumerate().for_each(|(j, y)| add_monomial(&mut product[m + n], i + j, x * y));
            }
        }
    }
    product
}

fn substitute(item: &Item, element: usize) -> Item {
    let mut image = map(item, |_| BigInt::ZERO);
    for (poly, target) in item.iter().zip(&mut image) {
        poly.iter().enumerate().for_each(|(i, x)| add_monomial(target, i * element, x.clone()));
    }
    image
}

fn divide_round(item: &Item, divisor: &BigInt) -> Item {
    map(item, |x| (x - nearest_zero(x, divisor)) / divisor)
}

/// Big-integer arithmetic for one ring.
pub struct Oracle<'a> {
    ring: &'a Ring,
    primes: Vec<BigInt>,
    /// For each prime and transform entry, the powers of that entry's evaluation point.
    powers: Vec<Vec<Poly>>,
}

impl<'a> Oracle<'a> {
    /// Finds the evaluation points by its own search.
    pub fn new(ring: &'a Ring) -> Self {
        let degree = ring.degree();
        let primes: Vec<BigInt> = ring.primes().iter().map(|prime| prime.modulus().value().into()).collect();
        let table = |q: &BigInt| {
            let pow = |base: &BigInt, exponent: usize| base.modpow(&exponent.into(), q);
            let candidates = (2u32..).map(|base| BigInt::from(base).modpow(&((q - 1) / (2 * degree)), q));
            let root = candidates.into_iter().find(|root| pow(root, degree) == q - 1).expect("a root");
            let smallest = (0..degree).map(|i| pow(&root, 2 * i + 1)).min().expect("a root");
            let reversed = |i: usize| (0..degree.ilog2()).fold(0, |r, bit| r << 1 | (i >> bit & 1));
            let points = (0..degree).map(|i| pow(&smallest, 2 * reversed(i) + 1));
            points.map(|point| (0..degree).map(|j| pow(&point, j)).collect()).collect()
        };
        Self { ring, powers: primes.iter().map(table).collect(), primes }
    }

    /// The integers that agree with `row(position)` modulo the prime at each of `positions`.
    fn lift_rows(
        &self,
        positions: impl Iterator<Item = usize> + Clone,
        row: impl Fn(usize) -> Vec<u64>,
        transformed: bool,
    ) -> Poly {
        let degree = self.ring.degree();
        let product: BigInt = positions.clone().map(|position| &self.primes[position]).product();
        let mut coefficients = vec![BigInt::ZERO; degree];
        for position in positions {
            let (q, row) = (&self.primes[position], row(position));
            let weight = &product / q * inverse(&(&product / q), q);
            let degree_inverse = inverse(&degree.into(), q);
            for (j, x) in coefficients.iter_mut().enumerate() {
                // At a root of X^N + 1, the power −j is minus the power N − j.
                let term =
                    |(&y, powers): (&u64, &Poly)| if j == 0 { y.into() } else { -(&powers[degree - j] * y) };
                let interpolate =
                    || row.iter().zip(&self.powers[position]).map(term).sum::<BigInt>() * &degree_inverse;
                let coefficient = if transformed { interpolate() } else { row[j].into() };
                *x = residue(&(&*x + coefficient * &weight), &product);
            }
        }
        coefficients
    }

    /// Integers that agree with one item in every prime that it has.
    fn lift(&self, batch: &Batch, item: usize, transformed: bool) -> Item {
        let Shape { polys, primes, .. } = batch.shape();
        (0..polys)
            .map(|poly| self.lift_rows(0..primes, |prime| batch.row(item, poly, prime).to_vec(), transformed))
            .collect()
    }

    fn lower(&self, shape: Shape, transformed: bool, item: impl Fn(usize) -> Item) -> Batch {
        let mut words = Vec::new();
        for poly in (0..shape.items).flat_map(item) {
            for (q, points) in self.primes.iter().zip(&self.powers).take(shape.primes) {
                let reduced: Poly = poly.iter().map(|x| x % q).collect();
                for (x, powers) in reduced.iter().zip(points) {
                    let value = if transformed {
                        reduced.iter().zip(powers).map(|(c, power)| c * power).sum()
                    } else {
                        x.clone()
                    };
                    words.push(u64::try_from(residue(&value, q)).expect("a residue"));
                }
            }
        }
        Batch::from_words(self.ring, shape, &words).expect("a result of the checked shape")
    }

    fn scalar(&self, residues: &[u64]) -> BigInt {
        let words: Vec<u64> = residues.iter().flat_map(|&x| vec![x; self.ring.degree()]).collect();
        let batch = Batch::from_words(self.ring, Shape::new(1, 1, residues.len()), &words).expect("residues");
        self.lift(&batch, 0, false).remove(0).remove(0)
    }

    fn special_product(&self, layout: DigitLayout) -> BigInt {
        self.primes[layout.special()].iter().product()
    }

    /// The digits of `poly`, which has `primes` primes, times the key.
    fn key_sum(&self, poly: Poly, primes: usize, key: &SwitchKey, centred: bool) -> Item {
        let (layout, poly) = (key.layout(), vec![poly]);
        let term = |digit: usize| {
            let modulus: BigInt = self.primes[layout.digit(digit, primes)].iter().product();
            let value =
                map(&poly, |x| if centred { nearest_zero(x, &modulus) } else { residue(x, &modulus) });
            let half = |half| {
                self.lift_rows(layout.positions(), |position| key.row(digit, half, position).to_vec(), true)
            };
            multiply(&value, &[half(0), half(1)])
        };
        (0..layout.digit_count(primes)).map(term).fold(Vec::new(), add)
    }

    /// Switches the last polynomial of `item`, which has `primes` primes.
    fn switch(&self, mut item: Item, primes: usize, key: &SwitchKey, centred: bool) -> Item {
        let sum = self.key_sum(item.pop().expect("a polynomial"), primes, key, centred);
        add(item, divide_round(&sum, &self.special_product(key.layout())))
    }

    /// `P` times the transform of a pair, computed without hoisting.
    fn transform(
        &self,
        pair: &Item,
        primes: usize,
        babies: &[Option<Rotation<'_>>],
        groups: &[Group<'_>],
    ) -> Item {
        let special = self.special_product(groups[0].diagonals.layout());
        let rotated = |pair: &Item, (element, key): Rotation<'_>| {
            let mut image = substitute(pair, element);
            let second = divide_round(&image.split_off(1), &special).remove(0);
            add(image, self.key_sum(second, primes, key, true))
        };
        let raised = map(pair, |x| x * &special);
        let babies: Vec<Item> = babies
            .iter()
            .map(|baby| baby.map_or_else(|| raised.clone(), |baby| rotated(&raised, baby)))
            .collect();
        let mut sums = vec![Item::new(); groups.len()];
        for (number, &Group { diagonals, babies: terms, giant }) in groups.iter().enumerate() {
            let product = |(term, &baby): (usize, &usize)| {
                if diagonals.expansion().is_some() {
                    let (run, mut poly) = (diagonals.run(), vec![BigInt::ZERO; diagonals.degree()]);
                    let half = poly.len() / run / 2;
                    for (k, &word) in diagonals.words()[term * half..][..half].iter().enumerate() {
                        // With its image under X → 1/X, which makes the slots real.
                        let (value, inverse) = (BigInt::from(word as i64), 2 * poly.len() - k * run);
                        add_monomial(&mut poly, k * run, value.clone());
                        add_monomial(&mut poly, inverse, value * u8::from(k > 0));
                    }
                    return multiply(&[poly], &babies[baby]);
                }
                let row = |position| {
                    diagonals
                        .row(term, position)
                        .iter()
                        .flat_map(|&word| vec![word; diagonals.run()])
                        .collect()
                };
                multiply(&[self.lift_rows(diagonals.layout().positions(), row, true)], &babies[baby])
            };
            let sum = terms.iter().enumerate().map(product).fold(sums[number].clone(), add);
            let Some((rotation, parent)) = giant else { return sum };
            sums[parent] = add(sums[parent].clone(), rotated(&sum, rotation));
        }
        unreachable!("the last group has no giant step")
    }

    /// What [`Ring::run`] must return.
    pub fn run(&self, op: &Op<'_, Batch>) -> Batch {
        let shape = op.output_shape(self.ring).expect("valid operands");
        self.lower(shape, !matches!(op, Op::Inverse(_)), |item| {
            let get = |batch: &Batch| self.lift(batch, item, true);
            let optional = |batch: Option<&Batch>| batch.map(get).unwrap_or_default();
            match *op {
                Op::Forward(input) => self.lift(input, item, false),
                Op::Inverse(input) | Op::Truncate { input, .. } => get(input),
                Op::Add(left, right) => add(get(left), get(right)),
                Op::Sub(left, right) => add(get(left), map(&get(right), |x| -x)),
                Op::Negate(input) => map(&get(input), |x| -x),
                Op::Gather(ref parts) => {
                    let mut all =
                        parts.iter().flat_map(|(part, items)| items.clone().map(move |i| (*part, i)));
                    let (part, index) = all.nth(item).expect("an item");
                    self.lift(part, index, true)
                }
                Op::Multiply { left, right, addend } => {
                    add(multiply(&get(left), &get(right)), optional(addend))
                }
                Op::Dot(ref pairs) => {
                    pairs.iter().map(|&(a, b)| multiply(&get(a), &get(b))).fold(Vec::new(), add)
                }
                Op::Linear { ref terms, constant } => {
                    let scaled = terms.iter().map(|&(term, factor)| (get(term), self.scalar(factor)));
                    let mut sum =
                        scaled.map(|(term, factor)| map(&term, |x| x * &factor)).fold(Vec::new(), add);
                    sum[0][0] += constant.map(|constant| self.scalar(constant)).unwrap_or_default();
                    sum
                }
                Op::MatMul { left, right, addend, inner } => {
                    let columns = right.shape().items / inner;
                    let (i, j) = (item / columns, item % columns);
                    let term = |k| {
                        multiply(
                            &self.lift(left, i * inner + k, true),
                            &self.lift(right, k * columns + j, true),
                        )
                    };
                    (0..inner).map(term).fold(optional(addend), add)
                }
                Op::Automorphism { input, element } => substitute(&get(input), element),
                Op::DivideRound(input) => divide_round(&get(input), &self.primes[shape.primes]),
                Op::Square { input, key, doubles, constant } => {
                    let square = map(&multiply(&get(input), &get(input)), |x| x << u8::from(doubles));
                    let switched = self.switch(square, shape.primes + 1, key, key.layout().centres_digits());
                    let mut divided = divide_round(&switched, &self.primes[shape.primes]);
                    divided[0][0] += self.scalar(constant);
                    divided
                }
                Op::Raise { input, poly, .. } => {
                    map(&vec![get(input).remove(poly)], |x| nearest_zero(x, &self.primes[0]))
                }
                Op::Transform { input, babies, groups, rescale } => {
                    let sum = self.transform(&get(input), input.shape().primes, babies, groups);
                    let divided = divide_round(&sum, &self.special_product(groups[0].diagonals.layout()));
                    if rescale { divide_round(&divided, &self.primes[shape.primes]) } else { divided }
                }
                Op::KeySwitch { input, key, rescale, addend } => {
                    let source = match input {
                        SwitchInput::Triple(triple) => get(triple),
                        SwitchInput::Product(left, right) => multiply(&get(left), &get(right)),
                        SwitchInput::Automorphism(pair, element) => substitute(&get(pair), element),
                    };
                    let primes = shape.primes + usize::from(rescale);
                    let switched = self.switch(source, primes, key, key.layout().centres_digits());
                    add(
                        if rescale { divide_round(&switched, &self.primes[shape.primes]) } else { switched },
                        optional(addend),
                    )
                }
            }
        })
    }

    /// What [`Ring::run_hoisted`] must return for one rotation; computed without hoisting.
    pub fn run_hoisted(&self, input: &Batch, (element, key): Rotation<'_>) -> Batch {
        let shape = input.shape();
        self.lower(shape, true, |item| {
            self.switch(substitute(&self.lift(input, item, true), element), shape.primes, key, true)
        })
    }
}
