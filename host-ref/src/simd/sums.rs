//! Sums of products, which stay in registers until they are reduced. A term serves two sums at once.

use arrayvec::ArrayVec;

use super::field::{Field, Run, TERMS_BETWEEN_RELAXING};
use super::lanes::{FETCH_DISTANCE, Lanes, fetch_run, unrolled, vectors, vectors_mut};
use super::shuffle::{Permutations, Shuffle};

/// The most terms to one reduction.
pub(super) const MOST_TERMS: usize = 18;

/// The side of a term that both sums share.
#[derive(Clone, Copy)]
pub(crate) enum Multiplier<'a> {
    Residues(&'a [u64]),
    /// From `finish_lifted`.
    Ready(&'a [u64]),
    /// The same two, in the block that the sum's [`Shuffle`] reads.
    ShuffledResidues(&'a [u64]),
    ShuffledReady(&'a [u64]),
    /// A residue for each run of entries, and the log of a run's length.
    Runs(&'a [u64], u32),
    Scalar(u64),
}

/// A multiplier, and the residues that it meets in each sum. An empty slice counts as zeros.
pub(crate) type Term<'a> = (Multiplier<'a>, [&'a [u64]; 2]);

/// Runs [`Sums::run`] with one prime's field and instruction set.
pub(crate) trait SumKernel {
    fn sum(&self, sums: &mut Sums<'_>);
}

/// Two sums that are being put together. An empty output is not wanted.
pub(crate) struct Sums<'a> {
    terms: ArrayVec<Term<'a>, MOST_TERMS>,
    outputs: [&'a mut [u64]; 2],
    kernels: &'a dyn SumKernel,
    pub(super) shuffle: Shuffle,
    /// Whether the outputs already hold a part of the sums.
    pub(super) continues: bool,
}

impl<'a> Sums<'a> {
    pub(super) fn new(kernels: &'a dyn SumKernel, outputs: [&'a mut [u64]; 2]) -> Self {
        Self { terms: ArrayVec::new(), outputs, kernels, shuffle: Shuffle::default(), continues: false }
    }

    pub(super) fn add(&mut self, multiplier: Multiplier<'a>, residues: [&'a [u64]; 2]) {
        if self.terms.is_full() {
            self.kernels.sum(self);
            self.terms.clear();
            self.continues = true;
        }
        self.terms.push((multiplier, residues));
    }

    /// Writes the residues.
    pub(super) fn finish(&mut self) {
        self.kernels.sum(self);
    }

    /// The body of the kernels' `sum`.
    #[inline(always)]
    pub(super) fn run<F: Field<W>, const W: usize>(
        &mut self,
        field: F,
        permutations: &Permutations<W>,
        q: u64,
    ) {
        #[inline(always)]
        fn runs<const W: usize>(words: &[u64]) -> &[Run<W>] {
            vectors(words).as_chunks().0
        }
        let (lanes, shuffle, terms) = (field.lanes(), self.shuffle, &self.terms[..]);
        let shuffles = terms
            .iter()
            .any(|term| matches!(term.0, Multiplier::ShuffledResidues(_) | Multiplier::ShuffledReady(_)));
        let mut sources = [permutations.source(shuffle, 0); 4];
        for at in 0..runs::<W>(self.outputs[0]).len() {
            if shuffles {
                unrolled!(k < 4 => sources[k] = permutations.source(shuffle, 4 * at + k));
            }
            let mut sums = [[field.empty_sum(); 4]; 2];
            for (number, some) in terms.chunks(TERMS_BETWEEN_RELAXING).enumerate() {
                if number > 0 {
                    unrolled!(half < 2 => unrolled!(k < 4 => sums[half][k] = field.relax(sums[half][k])));
                }
                for &(multiplier, residues) in some {
                    let mut left = [field.residue_operand(lanes.splat(0)); 4];
                    macro_rules! take {
                        ($form:ident, |$k:ident| $vector:expr) => {
                            unrolled!($k < 4 => left[$k] = field.$form($vector))
                        };
                        ($form:ident, shuffled $words:expr) => {{
                            fetch_run(lanes, &runs($words)[at], shuffle.to_next_source);
                            take!($form, |k| lanes.permute(vectors($words)[sources[k].0], *sources[k].1))
                        }};
                    }
                    match multiplier {
                        Multiplier::Residues(words) => {
                            fetch_run(lanes, &runs(words)[at], FETCH_DISTANCE);
                            take!(residue_operand, |k| runs(words)[at][k])
                        }
                        Multiplier::Ready(words) => take!(ready_operand, |k| runs(words)[at][k]),
                        Multiplier::ShuffledResidues(words) => take!(residue_operand, shuffled words),
                        Multiplier::ShuffledReady(words) => take!(ready_operand, shuffled words),
                        Multiplier::Runs(words, log_run) => {
                            take!(residue_operand, |k| permutations.repeated(
                                lanes,
                                words,
                                log_run,
                                4 * at + k
                            ))
                        }
                        Multiplier::Scalar(scalar) => left = [field.residue_operand(lanes.splat(scalar)); 4],
                    }
                    unrolled!(half < 2 => if let Some(right) = runs(residues[half]).get(at) {
                        fetch_run(lanes, right, FETCH_DISTANCE);
                        unrolled!(k < 4 => sums[half][k] = field.accumulate(sums[half][k], left[k], field.residue_operand(right[k])));
                    });
                }
            }
            unrolled!(half < 2 => if let Some(output) = vectors_mut(self.outputs[half]).as_chunks_mut().0.get_mut(at) {
                fetch_run(lanes, output, FETCH_DISTANCE);
                unrolled!(k < 4 => {
                    let residues = field.finish(sums[half][k]);
                    output[k] = if self.continues { lanes.fold(lanes.add(output[k], residues), q) } else { residues };
                });
            });
        }
    }
}
