//! Gives each vector a level and a scale, places the bootstraps, and writes the steps.

mod groups;
mod itinerary;
mod machine;
mod scheduler;
mod series;
#[cfg(test)]
mod tests;
mod witness;

pub(crate) use groups::Groups;
pub(crate) use itinerary::Itinerary;
pub(crate) use machine::Chain;
pub(crate) use scheduler::{
    MOST_OVERSHOOT, OutputSize, REFRESH_DOUBLINGS, REFRESH_LIMIT, Schedule, schedule,
};
pub(crate) use series::Recipes;
pub(crate) use witness::{HARMLESS, LOUDEST, threshold};
