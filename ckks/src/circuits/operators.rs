//! Operators for managed values, owned or borrowed, with operands on either side.
//!
//! A literal must leave the compiler one impl to choose, or `(2 * &x).rotate(1)` would need a type. So
//! `f64` is the only float, and `i32` the only integer on the left.

use std::borrow::Borrow;
use std::iter::{Product, Sum};
use std::ops::{Add, AddAssign, Div, DivAssign, Mul, MulAssign, Neg, Sub, SubAssign};

use num_complex::Complex64;

use super::Managed;
use crate::Error;

/// `managed ∘ operand` and `managed ∘= operand`.
macro_rules! on_the_right {
    ([$($generics:tt)*] $operand:ty, |$x:ident, $y:ident| $add:expr, $sub:expr, $mul:expr) => {
        on_the_right!(@one [$($generics)*] $operand, Add::add, AddAssign::add_assign, |$x, $y| $add);
        on_the_right!(@one [$($generics)*] $operand, Sub::sub, SubAssign::sub_assign, |$x, $y| $sub);
        on_the_right!(@one [$($generics)*] $operand, Mul::mul, MulAssign::mul_assign, |$x, $y| $mul);
    };
    (@one [$($generics:tt)*] $operand:ty, $Op:ident::$op:ident, $Assign:ident::$assign:ident, |$x:ident, $y:ident| $body:expr) => {
        impl<$($generics)*> $Op<$operand> for &Managed {
            type Output = Managed;

            fn $op(self, $y: $operand) -> Managed {
                let $x = self;
                $body
            }
        }

        impl<$($generics)*> $Op<$operand> for Managed {
            type Output = Managed;

            fn $op(self, operand: $operand) -> Managed {
                $Op::$op(&self, operand)
            }
        }

        impl<$($generics)*> $Assign<$operand> for Managed {
            fn $assign(&mut self, operand: $operand) {
                *self = $Op::$op(&*self, operand);
            }
        }
    };
}

/// `operand ∘ managed`, through the forms above.
macro_rules! on_the_left {
    ([$($generics:tt)*] $operand:ty) => {
        on_the_left!([$($generics)*] $operand, Managed);
        on_the_left!([$($generics)*] $operand, &Managed);
    };
    ([$($generics:tt)*] $operand:ty, $managed:ty) => {
        impl<$($generics)*> Add<$managed> for $operand {
            type Output = Managed;

            fn add(self, managed: $managed) -> Managed {
                managed + self
            }
        }

        impl<$($generics)*> Sub<$managed> for $operand {
            type Output = Managed;

            fn sub(self, managed: $managed) -> Managed {
                Add::add(managed.negated(), self)
            }
        }

        impl<$($generics)*> Mul<$managed> for $operand {
            type Output = Managed;

            fn mul(self, managed: $managed) -> Managed {
                managed * self
            }
        }
    };
}

macro_rules! vector {
    ([$($generics:tt)*] $vector:ty) => {
        on_the_right!([$($generics)*] $vector, |x, y| x.plus_vector(&y[..], false), x.plus_vector(&y[..], true), x.times_vector(&y[..]));
        on_the_right!(@one [$($generics)*] $vector, Div::div, DivAssign::div_assign, |x, y| x.over(&y[..], |by| x.times_vector(by)));
        on_the_left!([$($generics)*] $vector);
    };
}

/// `$value` is the operand `$y` as a complex number.
macro_rules! constant {
    ([$($generics:tt)*] $number:ty, |$y:ident| $value:expr) => {
        on_the_right!([$($generics)*] $number, |x, $y| x.plus_constant($value), x.plus_constant(-$value), x.times_constant($value));
        on_the_right!(@one [$($generics)*] $number, Div::div, DivAssign::div_assign, |x, $y| x.over(&[$value], |by| x.times_constant(by[0])));
    };
}

macro_rules! numbers {
    ($($number:ty),+) => {$(
        constant!([] $number, |y| Complex64::from(y));
        constant!([] &$number, |y| Complex64::from(*y));
        on_the_left!([] $number);
        on_the_left!([] &$number);
        vector!([] &[$number]);
        vector!([] &Vec<$number>);
        vector!([] Vec<$number>);
        vector!([const N: usize] &[$number; N]);
        vector!([const N: usize] [$number; N]);
    )+};
}

mod sealed {
    /// A built-in integer.
    pub trait Integer: Copy {
        fn to_f64(self) -> f64;
    }

    macro_rules! integers {
        ($($integer:ty),+) => {$(
            impl Integer for $integer {
                fn to_f64(self) -> f64 {
                    self as f64
                }
            }
        )+};
    }

    integers!(i8, i16, i32, i64, isize, u8, u16, u32, u64, usize);
}

on_the_right!([] & Managed, |x, y| x.plus(y, false), x.plus(y, true), x.times(y));
on_the_right!([] Managed, |x, y| x.plus(&y, false), x.plus(&y, true), x.times(&y));
numbers!(f64, Complex64);
constant!([I: sealed::Integer] I, |y| Complex64::from(y.to_f64()));
on_the_left!([] i32);

fn no_terms(name: &'static str) -> Managed {
    Managed::failed(Error::argument(
        name,
        0,
        "give at least one, since only a managed value has an evaluator",
    ))
}

impl<T: Borrow<Managed>> Sum<T> for Managed {
    fn sum<I: Iterator<Item = T>>(terms: I) -> Self {
        let sum = terms.map(|term| term.borrow().clone()).reduce(Add::add);
        sum.unwrap_or_else(|| no_terms("the number of terms"))
    }
}

/// Multiplies the two highest factors first, which spends the fewest levels.
impl<T: Borrow<Managed>> Product<T> for Managed {
    fn product<I: Iterator<Item = T>>(factors: I) -> Self {
        let mut factors: Vec<Self> = factors.map(|factor| factor.borrow().clone()).collect();
        loop {
            factors.sort_by_cached_key(|factor| std::cmp::Reverse(factor.depth().ok()));
            match (factors.pop(), factors.pop()) {
                (Some(first), Some(second)) => factors.push(first * second),
                (only, _) => return only.unwrap_or_else(|| no_terms("the number of factors")),
            }
        }
    }
}

impl Neg for &Managed {
    type Output = Managed;

    fn neg(self) -> Managed {
        self.negated()
    }
}

impl Neg for Managed {
    type Output = Managed;

    fn neg(self) -> Managed {
        self.negated()
    }
}
