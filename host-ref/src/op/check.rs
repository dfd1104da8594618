//! The one check of operands that every back end runs before it touches data.

use crate::error::require;
use crate::{
    DigitLayout, Error, Group, MAX_POLYS, Op, Ring, Rotation, Shape, Shaped, SwitchInput, SwitchKey,
};

struct Checker<'a> {
    ring: &'a Ring,
    name: &'static str,
}

impl Checker<'_> {
    fn operand(&self, value: &impl Shaped) -> Result<Shape, Error> {
        value.shape().check(self.ring, value.degree(), self.name)?;
        Ok(value.shape())
    }

    fn with_polys(&self, value: &impl Shaped, polys: usize) -> Result<Shape, Error> {
        let shape = self.operand(value)?;
        require!(
            self.name,
            shape.polys == polys,
            "an operand has {} polynomials in an item; it needs {polys}",
            shape.polys
        );
        Ok(shape)
    }

    fn sum(&self, a: Shape, b: Shape) -> Result<Shape, Error> {
        let compatible = a.items == b.items || a.items == 1 || b.items == 1;
        require!(
            self.name,
            compatible,
            "batches of {} and {} items do not pair up; use equal lengths or a batch of one",
            a.items,
            b.items
        );
        Ok(Shape::new(a.items.max(b.items), a.polys.max(b.polys), a.primes.min(b.primes)))
    }

    fn sum_all(&self, mut shapes: impl Iterator<Item = Result<Shape, Error>>) -> Result<Shape, Error> {
        let first = shapes.next().ok_or_else(|| self.no_operands())??;
        shapes.try_fold(first, |total, shape| self.sum(total, shape?))
    }

    fn no_operands(&self) -> Error {
        Error::Operands { operation: self.name, reason: "there are no operands; give at least one".into() }
    }

    fn plus(&self, shape: Shape, addend: Option<&impl Shaped>) -> Result<Shape, Error> {
        addend.map_or(Ok(shape), |addend| self.sum(shape, self.operand(addend)?))
    }

    fn product(&self, a: Shape, b: Shape) -> Result<Shape, Error> {
        let polys = a.polys + b.polys - 1;
        require!(
            self.name,
            polys <= MAX_POLYS,
            "the product would have {polys} polynomials; at most {MAX_POLYS} fit in an item"
        );
        Ok(Shape { polys, ..self.sum(a, b)? })
    }

    fn scalar(&self, shape: Shape, residues: &[u64]) -> Result<Shape, Error> {
        require!(self.name, !residues.is_empty(), "a scalar has no residues; give one for each prime");
        for (&residue, prime) in residues.iter().zip(self.ring.primes()) {
            let prime = prime.modulus().value();
            require!(
                self.name,
                residue < prime,
                "scalar residue {residue} is not below its prime {prime}; reduce it first"
            );
        }
        Ok(Shape { primes: shape.primes.min(residues.len()), ..shape })
    }

    fn element(&self, element: usize) -> Result<(), Error> {
        let order = 2 * self.ring.degree();
        require!(
            self.name,
            element % 2 == 1 && element < order,
            "{element} is not a Galois element; use an odd number below {order}"
        );
        Ok(())
    }

    fn divided(&self, shape: Shape) -> Result<Shape, Error> {
        require!(self.name, shape.primes > 1, "the operand has one prime left; division needs two");
        Ok(Shape { primes: shape.primes - 1, ..shape })
    }

    /// Checks a key, or diagonals, against an operand.
    fn over_layout(&self, layout: DigitLayout, words: &impl Shaped, input: Shape) -> Result<(), Error> {
        self.operand(words)?;
        layout.check_ring(self.ring, self.name)?;
        let data = layout.kept_primes();
        require!(
            self.name,
            input.primes <= data,
            "the operand has {} primes, but the key has only {data} that are not special; truncate it",
            input.primes
        );
        Ok(())
    }

    fn key(&self, key: &SwitchKey, input: Shape) -> Result<(), Error> {
        self.over_layout(key.layout(), key.batch(), input)
    }

    fn alike(&self, layout: DigitLayout, first: DigitLayout) -> Result<(), Error> {
        require!(
            self.name,
            layout.uncut() == first.uncut(),
            "the keys have different digit layouts; use keys of one layout"
        );
        Ok(())
    }

    fn rotation(&self, (element, key): Rotation<'_>, first: DigitLayout, input: Shape) -> Result<(), Error> {
        self.element(element)?;
        self.key(key, input)?;
        self.alike(key.layout(), first)
    }

    fn transform(
        &self,
        input: Shape,
        babies: &[Option<Rotation<'_>>],
        groups: &[Group<'_>],
    ) -> Result<(), Error> {
        let layout = groups.first().ok_or_else(|| self.no_operands())?.diagonals.layout();
        babies.iter().flatten().try_for_each(|&rotation| self.rotation(rotation, layout, input))?;
        for (number, group) in groups.iter().enumerate() {
            self.over_layout(group.diagonals.layout(), group.diagonals, input)?;
            self.alike(group.diagonals.layout(), layout)?;
            let (terms, count) = (group.diagonals.shape().items, babies.len());
            require!(
                self.name,
                group.babies.len() == terms && group.babies.iter().all(|&baby| baby < count),
                "group {number} has baby steps {:?}; give {terms} numbers below {count}",
                group.babies
            );
            group.giant.iter().try_for_each(|&(rotation, _)| self.rotation(rotation, layout, input))?;
            let later = number + 1..groups.len();
            require!(
                self.name,
                group.giant.map_or(later.is_empty(), |(_, parent)| later.contains(&parent)),
                "the sum of group {number} goes nowhere; give every group but the last a giant step into a later one"
            );
        }
        Ok(())
    }

    fn switch_input<V: Shaped>(&self, input: SwitchInput<'_, V>) -> Result<Shape, Error> {
        let shape = match input {
            SwitchInput::Triple(triple) => self.with_polys(triple, 3)?,
            SwitchInput::Product(left, right) => {
                self.sum(self.with_polys(left, 2)?, self.with_polys(right, 2)?)?
            }
            SwitchInput::Automorphism(pair, element) => {
                self.element(element)?;
                self.with_polys(pair, 2)?
            }
        };
        Ok(Shape { polys: 2, ..shape })
    }
}

impl<V: Shaped> Op<'_, V> {
    /// The shape of the result, or why these operands are refused.
    pub fn output_shape(&self, ring: &Ring) -> Result<Shape, Error> {
        let name = self.name();
        let check = Checker { ring, name };
        match *self {
            Self::Forward(input) | Self::Inverse(input) | Self::Negate(input) => check.operand(input),
            Self::Add(left, right) | Self::Sub(left, right) => check.plus(check.operand(left)?, Some(right)),
            Self::Truncate { input, primes } => {
                let shape = check.operand(input)?;
                require!(
                    name,
                    (1..=shape.primes).contains(&primes),
                    "{primes} primes cannot be kept; keep 1 to {}",
                    shape.primes
                );
                Ok(Shape { primes, ..shape })
            }
            Self::Gather(ref parts) => {
                let first = check.operand(parts.first().ok_or_else(|| check.no_operands())?.0)?;
                let mut items = 0;
                for (part, range) in parts {
                    let shape = check.with_polys(*part, first.polys)?;
                    require!(
                        name,
                        shape.primes == first.primes,
                        "parts have {} and {} primes; truncate the longer",
                        first.primes,
                        shape.primes
                    );
                    require!(
                        name,
                        !range.is_empty() && range.end <= shape.items,
                        "items {range:?} are not a part of a batch of {}",
                        shape.items
                    );
                    items += range.len();
                }
                Ok(Shape { items, ..first })
            }
            Self::Multiply { left, right, addend } => {
                check.plus(check.product(check.operand(left)?, check.operand(right)?)?, addend)
            }
            Self::Dot(ref pairs) => check.sum_all(
                pairs.iter().map(|&(left, right)| check.product(check.operand(left)?, check.operand(right)?)),
            ),
            Self::Linear { ref terms, constant } => {
                let shape = check.sum_all(
                    terms.iter().map(|&(term, factor)| check.scalar(check.operand(term)?, factor)),
                )?;
                constant.map_or(Ok(shape), |constant| check.scalar(shape, constant))
            }
            Self::MatMul { left, right, addend, inner } => {
                let (a, b) = (check.operand(left)?, check.operand(right)?);
                let whole = a.items.is_multiple_of(inner) && b.items.is_multiple_of(inner);
                require!(
                    name,
                    whole,
                    "batches of {} and {} items are not matrices with inner dimension {inner}",
                    a.items,
                    b.items
                );
                let items = (a.items / inner).saturating_mul(b.items / inner);
                let shape = check.plus(check.product(Shape { items, ..a }, Shape { items, ..b })?, addend)?;
                require!(
                    name,
                    shape.items == items,
                    "the addend has {} items, the product {items}",
                    shape.items
                );
                Ok(shape)
            }
            Self::Automorphism { input, element } => {
                check.element(element)?;
                check.operand(input)
            }
            Self::DivideRound(input) => check.divided(check.operand(input)?),
            Self::Square { input, key, constant, .. } => {
                let pair = check.with_polys(input, 2)?;
                let shape = check.key(key, pair).and_then(|()| check.divided(pair))?;
                require!(
                    name,
                    check.scalar(shape, constant)? == shape,
                    "the constant has {} residues; it needs at least the result's {}",
                    constant.len(),
                    shape.primes
                );
                Ok(shape)
            }
            Self::Raise { input, poly, primes } => {
                let Shape { items, polys, .. } = check.operand(input)?;
                require!(
                    name,
                    poly < polys,
                    "there is no polynomial {poly} in an item of {polys}; count from 0"
                );
                let shape = Shape::new(items, 1, primes);
                shape.check(ring, ring.degree(), name).map(|()| shape)
            }
            Self::Transform { input, babies, groups, rescale } => {
                let shape = check.with_polys(input, 2)?;
                check.transform(shape, babies, groups)?;
                if rescale { check.divided(shape) } else { Ok(shape) }
            }
            Self::KeySwitch { input, key, rescale, addend } => {
                let switched = check.switch_input(input)?;
                check.key(key, switched)?;
                let shape = if rescale { check.divided(switched)? } else { switched };
                let Some(addend) = addend else { return Ok(shape) };
                let addend = check.with_polys(addend, 2)?;
                require!(
                    name,
                    addend.primes >= shape.primes,
                    "the addend has {} primes; it needs at least the result's {}",
                    addend.primes,
                    shape.primes
                );
                check.sum(shape, addend)
            }
        }
    }
}

/// The shape of each result of [`Ring::run_hoisted`], or why its operands are refused.
pub fn hoisted_shape(ring: &Ring, input: &impl Shaped, rotations: &[Rotation<'_>]) -> Result<Shape, Error> {
    let check = Checker { ring, name: "hoisted" };
    let shape = check.with_polys(input, 2)?;
    rotations.iter().try_for_each(|&rotation| check.rotation(rotation, rotations[0].1.layout(), shape))?;
    Ok(shape)
}
