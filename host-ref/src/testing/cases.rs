//! Seeded operands, and the list of operations that every back end must get right.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{
    Batch, Diagonals, DigitLayout, Expansion, Group, MIN_DEGREE, Op, Ring, Rotation, Shape, Shaped,
    SwitchInput, SwitchKey,
};

/// How test residues are chosen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fill {
    /// Uniformly.
    Random,
    /// All `q − 1`, which fills every accumulator.
    Largest,
    /// From 0, 1, `q − 1` and the two residues nearest `q/2`.
    Edges,
    /// Transforms of [`Fill::Edges`], so that digits and remainders sit on their boundaries.
    TransformedEdges,
}

impl Fill {
    /// Every fill.
    pub const ALL: [Self; 4] = [Self::Random, Self::Largest, Self::Edges, Self::TransformedEdges];

    /// A batch filled this way.
    pub fn batch(self, ring: &Ring, shape: Shape, seed: u64) -> Batch {
        self.over(ring, shape, &(0..shape.primes).collect::<Vec<_>>(), seed)
    }

    fn over(self, ring: &Ring, shape: Shape, positions: &[usize], seed: u64) -> Batch {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut batch = Batch::zeros(ring, shape).expect("a valid test shape");
        for (number, row) in batch.words_mut().chunks_exact_mut(ring.degree()).enumerate() {
            let prime = &ring.primes()[positions[number % shape.primes]];
            let q = prime.modulus().value();
            row.fill_with(|| match self {
                Self::Random => rng.random_range(0..q),
                Self::Largest => q - 1,
                Self::Edges | Self::TransformedEdges => {
                    [0, 1, q / 2, q / 2 + 1, q - 1][rng.random_range(0..5)]
                }
            });
            if self == Self::TransformedEdges {
                prime.forward_plain(row);
            }
        }
        batch
    }

    /// A switching key filled this way.
    pub fn key(self, ring: &Ring, layout: DigitLayout, seed: u64) -> SwitchKey {
        let batch = self.over(ring, layout.key_shape(), &layout.positions().collect::<Vec<_>>(), seed);
        SwitchKey::new(ring, layout, batch).expect("a valid test key")
    }

    /// Diagonals filled this way, in runs of at least `run`.
    fn diagonals(self, ring: &Ring, layout: DigitLayout, count: usize, run: usize, seed: u64) -> Diagonals {
        let positions: Vec<_> = layout.positions().collect();
        let mut batch = self.over(ring, Shape::new(count, 1, positions.len()), &positions, seed);
        batch.words_mut().chunks_exact_mut(run).for_each(|run| run.fill(run[0]));
        Diagonals::new(ring, layout, &batch).expect("valid test diagonals")
    }

    /// Compact diagonals, whose coefficients are signed numbers of so many bits.
    fn compact(self, ring: &Ring, layout: DigitLayout, group: CompactGroup, seed: u64) -> Diagonals {
        let ((terms, run, bits, expansion), mut rng) = (group, ChaCha8Rng::seed_from_u64(seed));
        let (run, largest) = (run.min(ring.degree() / MIN_DEGREE), (1i64 << (bits - 1)) - 1);
        let coefficient = |_| match self {
            Self::Random => rng.random_range(-largest..=largest),
            Self::Largest => -largest,
            Self::Edges | Self::TransformedEdges => [0, 1, -1, largest, -largest][rng.random_range(0..5)],
        };
        let halves: Vec<i64> = (0..terms.len() * ring.degree() / run / 2).map(coefficient).collect();
        Diagonals::compact(ring, layout, run, &halves, expansion).expect("valid test diagonals")
    }
}

/// Describes the first word in which two batches differ.
pub fn first_difference(expected: &Batch, found: &Batch) -> Option<String> {
    if expected.shape() != found.shape() {
        return Some(format!("expected {:?}, found {:?}", expected.shape(), found.shape()));
    }
    let at = expected.words().iter().zip(found.words()).position(|(a, b)| a != b)?;
    let (item, poly, prime) = expected.shape().locate_row(at / expected.degree());
    let (index, wanted, got) = (at % expected.degree(), expected.words()[at], found.words()[at]);
    Some(format!(
        "item {item}, polynomial {poly}, prime {prime}, index {index}: expected {wanted}, found {got}"
    ))
}

/// Operands for every operation at one level.
pub struct Operands {
    degree: usize,
    batches: [Batch; 7],
    scalars: [Vec<u64>; 2],
    chain: usize,
    /// The last, if there are any, is cut to the operands' level.
    keys: Vec<SwitchKey>,
    diagonals: Vec<Diagonals>,
}

/// For each group of the test transform, its terms' baby steps and the run of its diagonals. The long one
/// takes more terms than a GPU's kernel or a lazy sum holds.
const GROUPS: [(&[usize], usize); 4] =
    [(&[1], 1), (&[2, 0], 4), (&[0], 16), (&[0, 1, 2, 2, 1, 0, 1, 1, 2, 0, 0, 2, 1, 0, 2, 1, 1], 2)];

/// The terms' baby steps, the run, the coefficients' bits, and when they are expanded.
type CompactGroup = (&'static [usize], usize, u32, Expansion);

/// Those of a transform whose baby steps are the powers of one element, as a matrix's are.
const COMPACT_GROUPS: [CompactGroup; 3] = [
    (&[0, 1, 2, 3], 1, 32, Expansion::Always),
    (&[3, 1], 1, 63, Expansion::Once),
    (&[2], 4, 33, Expansion::Always),
];

impl Operands {
    /// Batches of `items` items and `primes` primes. Key switching uses `keys`, of one layout.
    pub fn new(ring: &Ring, items: usize, primes: usize, keys: &[SwitchKey], fill: Fill, seed: u64) -> Self {
        let longer = ring.primes().len().min(primes + 1);
        let shapes = [
            (items, 1, primes),
            (items, 2, primes),
            (items, 2, primes),
            (items, 3, primes),
            (1, 2, longer),
            (1, 1, longer),
            (2 * items, 2, primes),
        ];
        let mut seeds = seed.wrapping_mul(16)..;
        let mut make = |(items, polys, primes)| {
            fill.batch(ring, Shape::new(items, polys, primes), seeds.next().unwrap_or(0))
        };
        let batches = shapes.map(&mut make);
        let scalars =
            [(); 2].map(|()| make((1, 1, longer)).words().iter().step_by(ring.degree()).copied().collect());
        let (mut keys, mut diagonals) = (keys.to_vec(), Vec::new());
        if let Some(whole) = keys.first().map(SwitchKey::layout) {
            let cut = whole.cut_to(primes).expect("a level of the layout");
            keys.push(fill.key(ring, cut, seed));
            let layouts = GROUPS.iter().zip([whole, cut, whole, cut]);
            diagonals.extend(
                layouts.map(|(&(terms, run), layout)| fill.diagonals(ring, layout, terms.len(), run, seed)),
            );
            let layouts = COMPACT_GROUPS.into_iter().zip([cut, whole, cut]);
            diagonals.extend(layouts.map(|(group, layout)| fill.compact(ring, layout, group, seed)));
        }
        Self { degree: ring.degree(), chain: ring.primes().len(), batches, scalars, keys, diagonals }
    }

    /// Every batch that the operations refer to.
    pub fn batches(&self) -> &[Batch] {
        &self.batches
    }

    /// The input and rotations of a hoisted key switch.
    pub fn hoisted(&self) -> (&Batch, Vec<Rotation<'_>>) {
        let elements = [3, 2 * self.degree - 1, self.degree + 5];
        (&self.batches[1], elements.into_iter().zip(self.keys.iter().cycle()).collect())
    }

    /// The baby steps and groups of a transform, with giant steps both in a chain and side by side. After its
    /// groups come those of a second, without the long one, and then the steps and groups of a compact one.
    pub fn transform(&self) -> (Vec<Option<Rotation<'_>>>, Vec<Group<'_>>) {
        let rotations = self.hoisted().1;
        let giants = [Some((rotations[0], 1)), Some((rotations[2], 3)), Some((rotations[1], 3)), None];
        let group = |((diagonals, babies), giant)| Group { diagonals, babies, giant };
        let short_giants = [Some((rotations[1], 2)), Some((rotations[2], 2)), None];
        let all = || self.diagonals.iter().zip(GROUPS.map(|own| own.0));
        let compact = self.diagonals.iter().skip(GROUPS.len()).zip(COMPACT_GROUPS.map(|own| own.0));
        let powers = [3, 9, 27].into_iter().zip(&rotations).map(|(element, own)| Some((element, own.1)));
        (
            [Some(rotations[2]), None, Some(rotations[0]), None].into_iter().chain(powers).collect(),
            (all().zip(giants).chain(all().zip(short_giants)).chain(compact.zip(short_giants)))
                .map(group)
                .collect(),
        )
    }

    /// Every operation in every form, by name: aliased, broadcast, and with unequal sizes and levels.
    /// It takes the result of [`Self::transform`].
    pub fn operations<'a>(
        &'a self,
        (babies, groups): &'a (Vec<Option<Rotation<'a>>>, Vec<Group<'a>>),
    ) -> Vec<(&'static str, Op<'a, Batch>)> {
        let [single, pair, other, triple, one_pair, one_single, doubled] = &self.batches;
        let [factor, constant] = &self.scalars;
        let Shape { items, primes, .. } = pair.shape();
        let conjugation = 2 * self.degree - 1;
        let multiply = |left, right, addend| Op::Multiply { left, right, addend };
        let mut operations = vec![
            ("ntt", Op::Forward(pair)),
            ("inverse_ntt", Op::Inverse(pair)),
            ("add", Op::Add(pair, other)),
            ("add_aliased", Op::Add(pair, pair)),
            ("add_broadcast_shorter", Op::Add(one_single, triple)),
            ("sub", Op::Sub(pair, other)),
            ("sub_aliased", Op::Sub(pair, pair)),
            ("sub_longer", Op::Sub(one_pair, triple)),
            ("negate", Op::Negate(triple)),
            ("truncate", Op::Truncate { input: triple, primes: primes.div_ceil(2) }),
            ("gather", Op::Gather(vec![(doubled, items..2 * items), (pair, 0..1), (other, 0..items)])),
            ("mad_mod", multiply(single, one_single, Some(single))),
            ("multiply", multiply(pair, other, None)),
            ("square", multiply(pair, pair, None)),
            ("multiply_add", multiply(pair, one_pair, Some(triple))),
            ("multiply_add_shorter", multiply(pair, other, Some(pair))),
            ("multiply_add_longer", multiply(pair, single, Some(triple))),
            ("multiply_plain", multiply(one_pair, single, None)),
            ("multiply_triples", multiply(triple, triple, Some(one_pair))),
            ("dot", Op::Dot(vec![(pair, single), (other, one_pair), (one_single, one_pair)])),
            (
                "linear",
                Op::Linear {
                    terms: vec![(pair, factor), (triple, constant), (one_pair, factor)],
                    constant: Some(constant),
                },
            ),
            ("long_dot", Op::Dot([(pair, one_single), (single, other), (triple, pair)].repeat(6))),
            (
                "long_linear",
                Op::Linear {
                    terms: [(one_pair, &factor[..]), (pair, constant)].repeat(17),
                    constant: Some(factor),
                },
            ),
            ("raise", Op::Raise { input: pair, poly: 1, primes: self.chain }),
            ("raise_in_place", Op::Raise { input: one_pair, poly: 0, primes: 1 }),
            ("scale", Op::Linear { terms: vec![(pair, factor)], constant: None }),
            ("matmul", Op::MatMul { left: doubled, right: doubled, addend: Some(one_pair), inner: 2 }),
            ("matmul_plain", Op::MatMul { left: doubled, right: single, addend: None, inner: items }),
            ("matmul_outer", Op::MatMul { left: one_pair, right: pair, addend: Some(triple), inner: 1 }),
            ("automorphism", Op::Automorphism { input: triple, element: 9 }),
            ("conjugation", Op::Automorphism { input: single, element: conjugation }),
        ];
        if primes > 1 {
            operations.push(("divide_round", Op::DivideRound(triple)));
        }
        if let [key, .., cut] = &self.keys[..] {
            let (babies, powers) = babies.split_at(3);
            let switch = |input, rescale: bool, addend| Op::KeySwitch {
                input,
                key,
                rescale: rescale && primes > 1,
                addend,
            };
            let squares = [
                ("switch_square_doubled", pair, key, true),
                ("switch_square_plus_constant", other, cut, false),
            ];
            for (name, input, key, doubles) in squares.into_iter().filter(|_| primes > 1) {
                operations.push((name, Op::Square { input, key, doubles, constant }));
            }
            operations.extend([
                ("switch_triple", switch(SwitchInput::Triple(triple), false, None)),
                ("switch_product", switch(SwitchInput::Product(pair, one_pair), false, None)),
                ("switch_square_rescale", switch(SwitchInput::Product(pair, pair), true, None)),
                (
                    "switch_product_rescale_add",
                    switch(SwitchInput::Product(pair, other), true, Some(one_pair)),
                ),
                ("switch_automorphism_add", switch(SwitchInput::Automorphism(pair, 27), false, Some(pair))),
                (
                    "switch_cut_key",
                    Op::KeySwitch {
                        input: SwitchInput::Product(pair, other),
                        key: cut,
                        rescale: false,
                        addend: None,
                    },
                ),
                ("transform", Op::Transform { input: pair, babies, groups: &groups[..4], rescale: false }),
                (
                    "transform_short",
                    Op::Transform { input: pair, babies, groups: &groups[4..7], rescale: primes > 1 },
                ),
                (
                    "transform_compact",
                    Op::Transform { input: other, babies: powers, groups: &groups[7..], rescale: false },
                ),
                (
                    "transform_one_group",
                    Op::Transform { input: other, babies, groups: &groups[3..4], rescale: primes > 1 },
                ),
            ]);
        }
        operations
    }
}
