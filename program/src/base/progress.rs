//! Reports from long work.

use std::cell::{Cell, RefCell};
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use rayon::prelude::*;
use vulkhe::Progress;

use crate::Result;

/// Counts work, and tells a callback, which can stop it.
pub(crate) struct Meter<F> {
    done: u64,
    total: u64,
    callback: F,
}

impl<F: FnMut(Progress) -> ControlFlow<()>> Meter<F> {
    pub(crate) fn new(total: usize, callback: F) -> Self {
        Self { done: 0, total: total as u64, callback }
    }

    pub(crate) fn advance(&mut self, work: usize) -> Result<()> {
        self.done += work as u64;
        Ok((self.callback)(Progress::new(self.done, self.total))
            .continue_value()
            .ok_or(vulkhe::Error::Cancelled)?)
    }

    /// A callback for a part that counts as this much work.
    pub(crate) fn part(&mut self, work: usize) -> impl FnMut(Progress) -> ControlFlow<()> {
        let first = self.done;
        move |part| {
            self.done = first + work as u64 * part.done / part.total.max(1);
            (self.callback)(Progress::new(self.done, self.total))
        }
    }
}

pub(crate) fn unwatched(_: Progress) -> ControlFlow<()> {
    ControlFlow::Continue(())
}

/// A compilation's progress is in these.
const PARTS: f64 = 1000.0;
/// The time between reports that parallel work aims at.
const BEAT: Duration = Duration::from_millis(100);

/// The progress of work whose amount is not known. It goes through phases, and within one ever nearer to its end.
pub(crate) struct Phases<'a> {
    callback: RefCell<&'a mut dyn FnMut(Progress) -> ControlFlow<()>>,
    /// As shares of the whole.
    done: Cell<f64>,
    end: Cell<f64>,
}

/// Reports that work goes on. Its errors stop the work.
#[derive(Clone, Copy)]
pub(crate) struct Pulse<'a>(Option<&'a dyn Beat>);

trait Beat {
    fn beat(&self, phase_end: Option<f64>) -> Result<()>;
}

impl<'a> Phases<'a> {
    pub(crate) fn new(callback: &'a mut dyn FnMut(Progress) -> ControlFlow<()>) -> Self {
        Self { callback: RefCell::new(callback), done: Cell::new(0.0), end: Cell::new(0.0) }
    }

    pub(crate) fn pulse(&self) -> Pulse<'_> {
        Pulse(Some(self))
    }
}

impl Beat for Phases<'_> {
    fn beat(&self, phase_end: Option<f64>) -> Result<()> {
        if let Some(end) = phase_end.filter(|&end| end > self.end.get()) {
            self.done.set(if end < 1.0 { self.end.get() } else { end });
            self.end.set(end);
        }
        // The step shrinks with what is left, so a long phase still moves.
        let left = self.end.get() - self.done.get();
        self.done.set(self.done.get() + left * left / 32.0);
        let progress = Progress::new((PARTS * self.done.get()) as u64, PARTS as u64);
        Ok(self.callback.borrow_mut()(progress).continue_value().ok_or(vulkhe::Error::Cancelled)?)
    }
}

impl Pulse<'_> {
    #[cfg(test)]
    pub(crate) const SILENT: Self = Self(None);

    pub(crate) fn beat(self) -> Result<()> {
        self.0.map_or(Ok(()), |own| own.beat(None))
    }

    /// Starts the phase that ends at this share of the work, unless a later one has begun.
    pub(crate) fn begin(self, end: f64) -> Result<()> {
        self.0.map_or(Ok(()), |own| own.beat(Some(end)))
    }

    /// Maps in parallel, in batches with a beat before each. It ends after the first batch with a result that `is_last`.
    pub(crate) fn map_until<T: Send, U: Send>(
        self,
        items: impl IntoIterator<Item = T>,
        map: impl Fn(T) -> U + Sync + Send,
        is_last: impl Fn(&U) -> bool,
    ) -> Result<Vec<U>> {
        let (mut items, mut results, mut count) =
            (items.into_iter().peekable(), Vec::new(), rayon::current_num_threads());
        while items.peek().is_some() {
            self.beat()?;
            let (batch, start, first) =
                (items.by_ref().take(count).collect::<Vec<T>>(), Instant::now(), results.len());
            results.par_extend(batch.into_par_iter().map(&map));
            if let Some(last) = results[first..].iter().position(&is_last) {
                results.truncate(first + last + 1);
                break;
            }
            count *= if start.elapsed() < BEAT { 2 } else { 1 };
        }
        Ok(results)
    }

    pub(crate) fn map<T: Send, U: Send>(
        self,
        items: impl IntoIterator<Item = T>,
        map: impl Fn(T) -> U + Sync + Send,
    ) -> Result<Vec<U>> {
        self.map_until(items, map, |_| false)
    }
}
