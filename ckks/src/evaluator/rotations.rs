//! Rotations, conjugation and other automorphisms.

use vulkhe_engine::{Op, Rotation, SwitchInput};

use super::{DeviceCiphertext, Evaluator};
use crate::{Error, Result};

/// The non-zero terms of the non-adjacent form of `step`, smallest first: 3 is −1 then 4.
fn non_adjacent_form(step: isize) -> Vec<isize> {
    let (mut rest, mut power, mut terms) = (step.abs(), step.signum(), Vec::new());
    while rest != 0 {
        if rest % 2 == 1 {
            let digit = 2 - rest % 4;
            terms.push(digit * power);
            rest -= digit;
        }
        (rest, power) = (rest / 2, power * 2);
    }
    terms
}

/// Each key in a sum costs a whole rotation and adds its noise. `Error::MissingRotationKey` names this limit.
const MOST_KEYS_IN_SUM: usize = 32;

/// The fewest of `steps`, with repeats, that add up to `target` modulo `slots`: a search by breadth.
fn shortest_sum(steps: &[isize], target: isize, slots: usize) -> Option<Vec<isize>> {
    let moved = |place: usize, step: isize| (place as isize + step).rem_euclid(slots as isize) as usize;
    let (mut last_step, mut frontier, target) = (vec![None; slots], vec![0], moved(0, target));
    for _ in 0..MOST_KEYS_IN_SUM {
        for place in std::mem::take(&mut frontier) {
            for &step in steps {
                let next = moved(place, step);
                if next != 0 && last_step[next].is_none() {
                    last_step[next] = Some(step);
                    frontier.push(next);
                }
            }
        }
        if last_step[target].is_some() {
            let places = std::iter::successors(Some(target), |&place| Some(moved(place, -last_step[place]?)));
            return Some(places.filter_map(|place| last_step[place]).collect());
        }
    }
    None
}

impl Evaluator {
    pub(crate) fn rotation(&self, element: usize) -> Option<Rotation<'_>> {
        self.galois_keys.get(&element).map(|held| (element, &held.key))
    }

    /// The steps that have keys of their own.
    pub(crate) fn keyed_steps(&self) -> Vec<isize> {
        self.parameters.steps_of(|element| self.galois_keys.contains_key(&element))
    }

    /// The key switches that rotate by `step`: its own key's, or else SEAL's sequence of powers of two,
    /// or else the fewest that there are keys for.
    fn route(&self, step: isize) -> Result<Vec<Rotation<'_>>> {
        let element = self.parameters.rotation_element(step)?;
        if let Some(own) = self.rotation(element).filter(|_| step != 0) {
            return Ok(vec![own]);
        }
        // A term of the whole slot count is a full turn.
        let keys_for = |terms: Vec<isize>| -> Option<Vec<_>> {
            let elements = terms.into_iter().filter_map(|term| self.parameters.rotation_element(term).ok());
            elements.map(|element| self.rotation(element)).collect()
        };
        if let Some(route) = keys_for(non_adjacent_form(step)) {
            return Ok(route);
        }
        self.parameters.layout()?;
        let available = self.keyed_steps();
        shortest_sum(&available, step, self.parameters.slots())
            .and_then(keys_for)
            .ok_or(Error::MissingRotationKey { step, available })
    }

    fn automorphism(
        &self,
        value: &DeviceCiphertext,
        (element, key): Rotation<'_>,
        addend: Option<&DeviceCiphertext>,
    ) -> Result<DeviceCiphertext> {
        self.check_switch_noise(value.level(), value.scale, false)?;
        let (input, addend) =
            (SwitchInput::Automorphism(&value.batch, element), addend.map(|addend| &addend.batch));
        self.run(&Op::KeySwitch { input, key, rescale: false, addend }, value.scale)
    }

    /// Rotates the slots left by `step`, or right if that is negative. A step with no key of its
    /// own is composed from keys for powers of two, as in SEAL, or failing that from up to 32 of any keys.
    pub fn rotate(&self, value: &DeviceCiphertext, step: isize) -> Result<DeviceCiphertext> {
        self.rotate_add(value, step, None)
    }

    /// A rotation, with a pair of the same level and scale added in its last pass.
    pub(crate) fn rotate_add(
        &self,
        value: &DeviceCiphertext,
        step: isize,
        addend: Option<&DeviceCiphertext>,
    ) -> Result<DeviceCiphertext> {
        self.check_pair("a rotation", value)?;
        if let Some(own) = self.rotation(self.parameters.rotation_element(step)?).filter(|_| step != 0) {
            return self.automorphism(value, own, addend);
        }
        let route = self.route(step)?;
        let Some((&last, earlier)) = route.split_last() else {
            return addend.map_or_else(|| Ok(value.clone()), |addend| self.add(value, addend));
        };
        let almost = earlier
            .iter()
            .try_fold(value.clone(), |value, &rotation| self.automorphism(&value, rotation, None))?;
        self.automorphism(&almost, last, addend)
    }

    /// Rotates one value by each of `steps`. The steps that have their own keys are hoisted: they
    /// share the costliest part of a rotation.
    ///
    /// The slots are those of [`Self::rotate`]. With SEAL's key switching the noise, and so the
    /// bytes, differ; with hybrid key switching they are the same.
    pub fn rotate_many(&self, value: &DeviceCiphertext, steps: &[isize]) -> Result<Vec<DeviceCiphertext>> {
        self.check_pair("a rotation", value)?;
        let routes = steps.iter().map(|&step| self.route(step)).collect::<Result<Vec<_>>>()?;
        let mut results = vec![None; steps.len()];
        let mut direct: Vec<_> = (0..steps.len()).filter(|&at| routes[at].len() == 1).collect();
        // Only keys with the same special primes can share their digits.
        let special = |&at: &usize| routes[at][0].1.layout().special().len();
        direct.sort_by_key(special);
        for alike in direct.chunk_by(|left, right| special(left) == special(right)) {
            let rotations: Vec<_> = alike.iter().map(|&at| routes[at][0]).collect();
            self.check_switch_noise(value.level(), value.scale, true)?;
            for (&at, batch) in alike.iter().zip(self.engine.run_hoisted(&value.batch, &rotations)?) {
                results[at] = Some(DeviceCiphertext { batch, scale: value.scale });
            }
        }
        let result =
            |(hoisted, &step): (Option<_>, &isize)| hoisted.map_or_else(|| self.rotate(value, step), Ok);
        results.into_iter().zip(steps).map(result).collect()
    }

    /// Conjugates every slot.
    pub fn conjugate(&self, value: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        self.apply_galois(value, self.parameters.conjugation_element())
    }

    /// Applies `X → X^element` with that element's key.
    pub fn apply_galois(&self, value: &DeviceCiphertext, element: usize) -> Result<DeviceCiphertext> {
        self.check_pair("an automorphism", value)?;
        self.parameters.layout()?;
        let missing =
            || Error::MissingGaloisKey { element, available: self.galois_keys.keys().copied().collect() };
        self.automorphism(value, self.rotation(element).ok_or_else(missing)?, None)
    }
}

#[cfg(test)]
mod tests {
    use super::non_adjacent_form;

    #[test]
    fn terms_come_smallest_first_with_the_steps_sign() {
        assert_eq!(
            [0, 3, -3, 5, 23].map(non_adjacent_form),
            [&[][..], &[-1, 4], &[1, -4], &[1, 4], &[-1, -8, 32]]
        );
    }
}
