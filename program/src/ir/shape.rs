//! Row-major shapes, and NumPy's rules for them. A refusal is its reason.

/// The most values in one array of a program.
pub(crate) const MOST_VALUES: usize = 1 << 24;
/// The most axes of one.
pub(crate) const MOST_AXES: usize = 32;

/// The values in an array of this shape, unless that overflows.
pub(crate) fn count(shape: &[usize]) -> Option<usize> {
    shape.iter().try_fold(1usize, |count, &length| count.checked_mul(length))
}

/// The values in an array of a program.
pub(crate) fn checked_count(shape: &[usize]) -> Result<usize, String> {
    count(shape).filter(|count| (1..=MOST_VALUES).contains(count) && shape.len() <= MOST_AXES).ok_or_else(|| {
        format!("an array cannot have shape {shape:?}; give it 1 to {MOST_VALUES} values, on up to {MOST_AXES} axes")
    })
}

pub(crate) fn strides(shape: &[usize]) -> Vec<usize> {
    (0..shape.len()).map(|axis| shape[axis + 1..].iter().product()).collect()
}

/// The place along each axis of the value with this number.
pub(crate) fn position(shape: &[usize], index: usize) -> Vec<usize> {
    strides(shape).iter().zip(shape).map(|(stride, length)| index / stride % length).collect()
}

/// `Σ place · stride` for every position of `shape`, in order.
pub(crate) fn offsets(shape: &[usize], strides: &[usize]) -> Vec<usize> {
    shape.iter().zip(strides).fold(vec![0], |outer, (&length, &stride)| {
        outer.iter().flat_map(|&start| (0..length).map(move |place| start + place * stride)).collect()
    })
}

/// The shape that two broadcast to.
pub(crate) fn common(left: &[usize], right: &[usize]) -> Result<Vec<usize>, String> {
    let from_end = |shape: &[usize], back: usize| shape.len().checked_sub(back).map_or(1, |axis| shape[axis]);
    let length = |back: usize| match (from_end(left, back), from_end(right, back)) {
        (a, b) if a == b || b == 1 => Ok(a),
        (1, b) => Ok(b),
        _ => Err(format!(
            "shapes {left:?} and {right:?} do not broadcast; from the last axis back, lengths must be equal or 1"
        )),
    };
    let shape = (1..=left.len().max(right.len())).rev().map(length).collect::<Result<Vec<_>, _>>()?;
    checked_count(&shape).map(|_| shape)
}

/// For each value of `to`, the value of `from` that is broadcast to it.
pub(crate) fn broadcast(from: &[usize], to: &[usize]) -> Result<Vec<usize>, String> {
    if common(from, to)? != to {
        return Err(format!("shape {from:?} does not broadcast to {to:?}; only axes of length 1 can grow"));
    }
    let own =
        strides(from).into_iter().zip(from).map(|(stride, &length)| if length == 1 { 0 } else { stride });
    Ok(offsets(to, &std::iter::repeat_n(0, to.len() - from.len()).chain(own).collect::<Vec<_>>()))
}

/// One of `length` places, counted from the end if negative.
pub(crate) fn place(what: &str, place: isize, length: usize) -> Result<usize, String> {
    let found = if place < 0 { length.checked_add_signed(place) } else { Some(place as usize) };
    found.filter(|&found| found < length).ok_or_else(|| {
        format!("there is no {what} {place} among {length}; count from 0, or from -1 at the end")
    })
}

/// Distinct axes of `shape`.
pub(crate) fn axes(shape: &[usize], axes: &[isize]) -> Result<Vec<usize>, String> {
    let found = axes.iter().map(|&axis| place("axis", axis, shape.len())).collect::<Result<Vec<_>, _>>()?;
    if (1..found.len()).any(|end| found[..end].contains(&found[end])) {
        return Err(format!("the axes {axes:?} repeat; name each once"));
    }
    Ok(found)
}
