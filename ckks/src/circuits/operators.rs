//! `+`, `-` and `*` for managed values, owned or borrowed, with operands on either side.

use std::ops::{Add, AddAssign, Mul, MulAssign, Neg, Sub, SubAssign};

use num_complex::Complex64;

use super::Managed;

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

macro_rules! vectors {
    ([$($generics:tt)*] $vector:ty) => {
        on_the_right!([$($generics)*] $vector, |x, y| x.plus_vector(y, false), x.plus_vector(y, true), x.times_vector(y));
        on_the_left!([$($generics)*] $vector);
    };
}

macro_rules! numbers {
    ($($number:ty),+) => {$(
        on_the_right!([] $number, |x, y| x.plus_constant(y.into()), x.plus_constant((-y).into()), x.times_constant(y.into()));
        on_the_left!([] $number);
        vectors!([] &[$number]);
        vectors!([] &Vec<$number>);
        vectors!([const N: usize] &[$number; N]);
    )+};
}

on_the_right!([] & Managed, |x, y| x.plus(y, false), x.plus(y, true), x.times(y));
on_the_right!([] Managed, |x, y| x.plus(&y, false), x.plus(&y, true), x.times(&y));
numbers!(f64, Complex64);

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
