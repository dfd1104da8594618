//! The recursion for series, on clear numbers that keep count of their levels.

use vulkhe::backend::{Basis, Series, SeriesArithmetic, SeriesCost, Strides, trimmed};

const ANGLE: f64 = 0.3;

/// With `HALVES`, even degrees are squares.
struct Clear<const HALVES: bool>(Basis, SeriesCost);

/// A number, and the levels that it has left.
type Number = (f64, usize);

impl<const HALVES: bool> SeriesArithmetic for Clear<HALVES> {
    type Value = Number;
    type Target = usize;
    type Error = ();

    fn split(degree: usize) -> usize {
        if HALVES && degree.is_multiple_of(2) { degree / 2 } else { 1 << (degree - 1).ilog2() }
    }

    fn recurrence(
        &mut self,
        larger: &Number,
        smaller: &Number,
        difference: Option<&Number>,
    ) -> Result<Number, ()> {
        assert!(difference.into_iter().chain([smaller]).all(|other| other.1 >= larger.1));
        self.1.relinearizations += 1;
        let value = match self.0 {
            Basis::Power => larger.0 * smaller.0,
            Basis::Chebyshev => 2.0 * larger.0 * smaller.0 - difference.map_or(1.0, |other| other.0),
        };
        Ok((value, larger.1 - 1))
    }

    fn quotient_target(&mut self, level: &usize, _: &Number) -> Result<usize, ()> {
        Ok(level + 1)
    }

    fn sum(
        &mut self,
        products: &[(Number, Number)],
        terms: &[(Number, f64)],
        constant: f64,
        &level: &usize,
    ) -> Result<Number, ()> {
        assert!(products.len() + terms.len() > 0);
        assert!(products.iter().all(|(quotient, giant)| quotient.1 == level + 1 && giant.1 > level));
        assert!(terms.iter().all(|(term, _)| term.1 > level));
        self.1.relinearizations += usize::from(!products.is_empty());
        self.1.rescales += usize::from(products.is_empty());
        let values = products.iter().map(|(a, b)| a.0 * b.0).chain(terms.iter().map(|(term, c)| term.0 * c));
        Ok((constant + values.sum::<f64>(), level))
    }
}

fn value(basis: Basis, coefficients: &[f64]) -> f64 {
    let term =
        |k: i32| if basis == Basis::Power { ANGLE.cos().powi(k) } else { (f64::from(k) * ANGLE).cos() };
    coefficients.iter().zip(0..).map(|(c, k)| c * term(k)).sum()
}

/// Dense, even, odd, and even with a linear term.
fn kinds(degree: usize) -> [Vec<f64>; 4] {
    let kinds: [fn(usize) -> bool; 4] = [|_| true, |k| k % 2 == 0, |k| k % 2 == 1, |k| k % 2 == 0 || k == 1];
    let coefficient = |k: usize| (k as f64 + 0.5).sin() / (k + 1) as f64;
    kinds.map(|has| (0..=degree).map(|k| if has(k) { coefficient(k) } else { 0.0 }).collect())
}

fn check<const HALVES: bool>(series: Series<'_>, strides: Strides) -> SeriesCost {
    let mut clear = Clear::<HALVES>(series.basis, SeriesCost::default());
    let (found, _) = series.evaluate(&mut clear, strides, (ANGLE.cos(), series.depth()), &0).unwrap();
    assert!((found - value(series.basis, series.coefficients)).abs() < 1e-9, "{series:?} by {strides:?}");
    assert_eq!(clear.1, series.cost::<Clear<HALVES>>(strides));
    clear.1
}

#[test]
fn any_strides_give_the_value_at_the_least_depth() {
    for coefficients in (0..70).chain([127, 128, 200]).flat_map(kinds).chain([vec![]]) {
        for basis in [Basis::Power, Basis::Chebyshev] {
            for babies in [0, 1, 2, 3, 4, 6, 7, 16, usize::MAX] {
                for giants in [0, 1, 3, 8, usize::MAX] {
                    let series = Series { basis, coefficients: &coefficients };
                    check::<false>(series, Strides { babies, giants });
                    check::<true>(series, Strides { babies, giants });
                }
            }
        }
    }
}

#[test]
fn the_cheapest_strides_are_as_good_as_any() {
    for degree in [7, 15, 31, 63, 127, 255, 511, 1023, 2047, 4095] {
        let [dense, even, odd, relu] = kinds(degree).map(|coefficients| {
            let series = Series { basis: Basis::Chebyshev, coefficients: &coefficients };
            let least = check::<false>(series, series.cheapest::<Clear<false>>(0.0)).relinearizations;
            for babies in (1..=series.depth()).map(|log| 1 << log) {
                assert!(least <= series.cost::<Clear<false>>(Strides { babies, giants: 1 }).relinearizations);
            }
            least
        });
        assert!(even == relu && even <= odd && odd <= dense, "{degree}: {:?}", [dense, even, odd, relu]);
    }
}

#[test]
fn division_works_for_any_divisor() {
    for basis in [Basis::Power, Basis::Chebyshev] {
        for coefficients in (0..12).flat_map(kinds).chain([vec![]]) {
            for n in 0..14 {
                let (quotient, remainder) = basis.divide(&coefficients, n);
                assert!(remainder.len() <= n.max(1) && trimmed(&quotient) == quotient);
                let divisor = value(basis, &[vec![0.0; n], vec![1.0]].concat());
                let whole = value(basis, &quotient) * divisor + value(basis, &remainder);
                assert!((whole - value(basis, &coefficients)).abs() < 1e-12);
            }
        }
    }
}
