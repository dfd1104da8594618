//! The arithmetic operators, for arrays and references on either side of numbers.

use std::ops::{Add, AddAssign, Div, DivAssign, Mul, MulAssign, Neg, Sub, SubAssign};

use super::{Array, operation};
use crate::Tensor;

macro_rules! operator {
    ($trait:ident $method:ident, $assign:ident $assign_method:ident, $name:literal, $body:expr) => {
        impl<T: Into<Array>> $trait<T> for &Array {
            type Output = Array;

            #[track_caller]
            fn $method(self, other: T) -> Array {
                operation($name, || $body(self, &other.into()))
            }
        }

        impl<T: Into<Array>> $trait<T> for Array {
            type Output = Array;

            #[track_caller]
            fn $method(self, other: T) -> Array {
                (&self).$method(other)
            }
        }

        impl<T: Into<Array>> $assign<T> for Array {
            #[track_caller]
            fn $assign_method(&mut self, other: T) {
                *self = (&*self).$method(other);
            }
        }

        operator!(@left $trait $method: f64, i32, Tensor, &Tensor);
    };
    (@left $trait:ident $method:ident: $($left:ty),+) => {$(
        impl $trait<Array> for $left {
            type Output = Array;

            #[track_caller]
            fn $method(self, other: Array) -> Array {
                Array::clear(self).$method(other)
            }
        }

        impl $trait<&Array> for $left {
            type Output = Array;

            #[track_caller]
            fn $method(self, other: &Array) -> Array {
                Array::clear(self).$method(other)
            }
        }
    )+};
}

operator!(Add add, AddAssign add_assign, "the sum", |left: &Array, right| left.plus(right, 1.0));
operator!(Sub sub, SubAssign sub_assign, "the difference", |left: &Array, right| left.plus(right, -1.0));
operator!(Mul mul, MulAssign mul_assign, "the product", Array::times);
operator!(Div div, DivAssign div_assign, "the division", Array::over);

impl Neg for &Array {
    type Output = Array;

    #[track_caller]
    fn neg(self) -> Array {
        self * -1.0
    }
}

impl Neg for Array {
    type Output = Self;

    #[track_caller]
    fn neg(self) -> Self {
        -&self
    }
}

impl<T: Into<Self>> std::iter::Sum<T> for Array {
    fn sum<I: Iterator<Item = T>>(terms: I) -> Self {
        terms.fold(Self::clear(0.0), |sum, term| sum + term)
    }
}
