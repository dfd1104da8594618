//! The forms that replace their first operand, for code ported from SEAL.

use super::{DeviceCiphertext, Evaluator, Operand};
use crate::Result;

macro_rules! in_place {
    ($($name:ident = $returning:ident($($argument:ident: $kind:ty),*);)+) => {
        /// Each of these leaves its first operand as it was if it fails, and never affects its clones.
        /// They cost the same as the forms that return a value.
        impl Evaluator {
            $(
                #[doc = concat!("Replaces `value` by the result of [`Self::", stringify!($returning), "`].")]
                pub fn $name(&self, value: &mut DeviceCiphertext, $($argument: $kind),*) -> Result<()> {
                    *value = self.$returning(value, $($argument),*)?;
                    Ok(())
                }
            )+
        }
    };
}

in_place! {
    add_in_place = add(right: &impl Operand);
    sub_in_place = sub(right: &impl Operand);
    negate_in_place = negate();
    multiply_in_place = multiply(right: &impl Operand);
    square_in_place = square();
    relinearize_in_place = relinearize();
    rescale_in_place = rescale();
    rescale_to_in_place = rescale_to(level: usize);
    mod_switch_in_place = mod_switch();
    mod_switch_to_in_place = mod_switch_to(level: usize);
    rotate_in_place = rotate(step: isize);
    conjugate_in_place = conjugate();
    apply_galois_in_place = apply_galois(element: usize);
}
