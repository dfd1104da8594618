//! Placements and routes for convolutions, which go by grids and never by entries.

use super::route::{Destination, Folds, Operand, Piece, Route};
use crate::base::shared::Shared;
use crate::ir::diagonals::Diagonals;
use crate::ir::grid::Grid;
use crate::ir::linear::Convolution;
use crate::ir::placement::{Placement, deposit};
use crate::ir::shape;
use crate::ir::weights::Weights;

/// With each axis on bits of its own, and repeated. The channels take the highest, where their rotations wrap around.
pub(super) fn channels_first(
    lanes: usize,
    shape @ [images, channels, rows, columns]: [usize; 4],
) -> Placement {
    let strides = shape::strides(&[channels, images, rows, columns].map(usize::next_power_of_two));
    let cells = shape::offsets(&shape, &[strides[1], strides[0], strides[2], strides[3]]);
    Placement::new(lanes, cells.into_iter().zip(0..).collect()).closed()
}

/// Placements of a result in which each pixel stays where its window begins, so that a tap is one rotation for them
/// all. Channels fill the gaps that a stride leaves, or first the bits above the pixels, or stay where they were.
pub(super) fn in_place(convolution: &Convolution, source: &Placement) -> Vec<Placement> {
    let (lanes, from, to) =
        (source.lanes, shape::strides(&convolution.input_shape()), convolution.output_shape());
    let [down, across] = convolution.slides;
    if [down, across].iter().any(|slide| (slide.outputs - 1) * slide.stride >= slide.inputs) {
        return Vec::new();
    }
    let pixels = shape::offsets(&to[2..], &[down.stride * from[2], across.stride]);
    let cell = |image: usize, channel: usize, pixel: usize| {
        let (lane, block) = source.nearest(image * from[0] + channel * from[1] + pixel, 0);
        (lane as usize, block as usize)
    };
    let corners = (0..to[0]).flat_map(|image| pixels.iter().map(move |&pixel| cell(image, 0, pixel)));
    let (used, blocks) =
        corners.fold((0, 1), |(used, blocks), (lane, block)| (used | lane, blocks.max(block + 1)));
    let placed = |place: &dyn Fn(usize, usize, usize) -> usize| {
        let planes = (0..to[0]).flat_map(|image| (0..to[1]).map(move |channel| (image, channel)));
        let cells =
            planes.flat_map(|(image, channel)| pixels.iter().map(move |&pixel| place(image, channel, pixel)));
        Placement::new(lanes, cells.zip(0..).collect()).closed()
    };
    let spread = |first: usize| {
        let share = |channel: usize| {
            let (near, rest) = deposit(channel, first);
            let (far, beyond) = deposit(rest, (lanes - 1) & !used & !first);
            beyond * blocks * lanes + near + far
        };
        let shares: Vec<usize> = (0..to[1]).map(share).collect();
        placed(&|image, channel, pixel| {
            let (lane, block) = cell(image, 0, pixel);
            shares[channel] + block * lanes + lane
        })
    };
    let mut all = vec![spread(0), spread(lanes - (used + 1).next_power_of_two())];
    if convolution.outputs == convolution.inputs {
        all.push(placed(&|image, channel, pixel| {
            let (lane, block) = cell(image, channel, pixel);
            block * lanes + lane
        }));
    }
    all
}

/// The route between two placements, if both are grids and it has at most `most` diagonals.
pub(super) fn route(
    convolution: &Shared<Convolution>,
    [source, target]: [&Placement; 2],
    destination: Destination,
    most: usize,
) -> Option<Route> {
    target.has_only_periodic_copies().then_some(())?;
    let grids = (Grid::of(source, convolution.input_shape())?, Grid::of(target, convolution.output_shape())?);
    let diagonals = Shared::new(Diagonals::new(convolution, grids.0, grids.1, most)?);
    let pieces = diagonals.paths().zip(0..).map(|(path, number)| Piece {
        block: path.target as usize,
        operand: Operand::Rotated { block: path.source, offset: path.offset },
        weights: Weights::Diagonal { of: diagonals.clone(), number, shift: 0 },
    });
    let cycles = if diagonals.folds() { diagonals.period() - diagonals.modulus() } else { 0 };
    Some(destination.route(pieces.collect(), Folds { cycles, ..Folds::NONE }, diagonals.modulus()))
}
