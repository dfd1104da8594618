//! Lists of the rows of several polynomials.

/// A list that needs no allocation for a short chain. Room for the longest would fill a thread's stack: while it
/// waits for another, rayon runs further operations on top of its own.
pub(super) type Rows<T> = smallvec::SmallVec<[T; 32]>;

/// The first row of each of `polys`, then the second of each, and so on.
pub(super) fn by_row<T>(polys: &mut [impl Iterator<Item = T>]) -> impl Iterator<Item = T> {
    (0..polys.len()).cycle().map_while(|poly| polys[poly].next())
}
