//! What a graph does on records: its ranges, and how much it magnifies errors.

pub(crate) mod acceptance;
pub(crate) mod climb;
pub(crate) mod derivatives;
pub(crate) mod domain;
pub(crate) mod inputs;
pub(crate) mod observe;
pub(crate) mod ranges;
pub(crate) mod sensitivity;
