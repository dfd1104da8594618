//! What a series costs, and the strides that make it cheapest, by running its recursion on nothing.

use std::convert::Infallible;
use std::marker::PhantomData;

use super::{Series, SeriesArithmetic, Strides};

/// The dear steps of a series.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SeriesCost {
    /// One for each basis polynomial, and for each sum with products. Each includes a rescale.
    pub relinearizations: usize,
    /// The sums with no products, which are only rescaled.
    pub rescales: usize,
}

/// Counts the steps that `A` would make.
struct Counter<A>(SeriesCost, PhantomData<A>);

impl<A: SeriesArithmetic> SeriesArithmetic for Counter<A> {
    type Value = ();
    type Target = ();
    type Error = Infallible;

    fn split(degree: usize) -> usize {
        A::split(degree)
    }

    fn recurrence(&mut self, _: &(), _: &(), _: Option<&()>) -> Result<(), Infallible> {
        self.0.relinearizations += 1;
        Ok(())
    }

    fn quotient_target(&mut self, _: &(), _: &()) -> Result<(), Infallible> {
        Ok(())
    }

    fn sum(&mut self, products: &[((), ())], _: &[((), f64)], _: f64, _: &()) -> Result<(), Infallible> {
        *if products.is_empty() { &mut self.0.rescales } else { &mut self.0.relinearizations } += 1;
        Ok(())
    }
}

impl Series<'_> {
    /// What [`Self::evaluate`] asks of `A`.
    pub fn cost<A: SeriesArithmetic>(self, strides: Strides) -> SeriesCost {
        let mut counter = Counter::<A>(SeriesCost::default(), PhantomData);
        let Ok(()) = self.evaluate(&mut counter, strides, (), &());
        counter.0
    }

    /// The cheapest strides, where a rescale and the product that follows it cost `rescale` relinearizations. With 0,
    /// they make the fewest relinearizations, and then the fewest rescales.
    pub fn cheapest<A: SeriesArithmetic>(self, rescale: f64) -> Strides {
        // The best number of babies is near the root of the degree, or twice that with half of them unused.
        let babies = (0..=self.depth() / 2 + 1).flat_map(|log| [2 << log, 3 << log]);
        let candidates = babies.flat_map(|babies| [1, 4, 8, 16].map(|giants| Strides { babies, giants }));
        let priced = candidates.map(|strides| {
            let SeriesCost { relinearizations, rescales } = self.cost::<A>(strides);
            (relinearizations as f64 + rescale * rescales as f64, rescales, strides)
        });
        let cheapest = priced.min_by(|left, right| left.0.total_cmp(&right.0).then(left.1.cmp(&right.1)));
        cheapest.map_or(Strides { babies: 2, giants: 1 }, |(_, _, strides)| strides)
    }
}
