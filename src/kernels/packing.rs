//! The packed layout that feeds the register tile.
//!
//! A packed operand is a row of panels. A panel holds [`width`] *lanes* (rows of the left factor,
//! or columns of the right one) for each index of the sum, so that the tile reads it front to back.

use std::array::from_fn;

use faer::MatRef;

use super::fusion::{Fusion, fused};
use super::mat::Scratch;
use super::simd::{keep_rolled, lanes, vectorized};
use crate::base::{Result, Scalar, Span, Stored, pieces};

pub(crate) fn width() -> usize {
    lanes().max(4)
}

/// Packed panels. Lanes that are never put hold stale numbers, whose products nobody reads.
pub(crate) struct Panels<'a> {
    data: &'a mut [f64],
    lanes: usize,
    pub depth: usize,
    width: usize,
}

#[derive(Clone, Copy)]
pub(crate) struct Packed<'a> {
    pub(super) data: &'a [f64],
    pub(super) depth: usize,
}

impl<'a> Packed<'a> {
    /// Panels that have been filled before.
    pub fn new(data: &'a [f64], depth: usize) -> Self {
        Self { data, depth }
    }

    /// The lanes from `first`, a multiple of the width, on.
    pub fn from(self, first: usize) -> Self {
        assert!(first.is_multiple_of(width()));
        Self { data: &self.data[first * self.depth..], ..self }
    }
}

impl<'a> Panels<'a> {
    pub fn new(scratch: &'a mut Scratch, lanes: usize, depth: usize) -> Result<Self> {
        Ok(Self::within(scratch.take(lanes.next_multiple_of(width()) * depth)?, lanes, depth))
    }

    pub fn within(data: &'a mut [f64], lanes: usize, depth: usize) -> Self {
        let width = width();
        // Stale numbers could be subnormal, which is slow.
        data[lanes / width * width * depth..].fill(0.0);
        Self { data, lanes, depth, width }
    }

    /// The same panels, for threads to share out.
    pub fn all(&mut self) -> Panels<'_> {
        Panels { data: self.data, ..*self }
    }

    /// Puts row `i` of `source` into lane `first + i`.
    pub fn put(&mut self, first: usize, source: MatRef<'_, f64>) {
        match self.width {
            4 => self.fill::<4, _, false>(first, source),
            _ => self.fill::<8, _, false>(first, source),
        }
    }

    /// Puts the parts of row `i` of `source` into lanes `2 i` and `2 i + 1`. Its imaginary parts are
    /// first multiplied by `sign`, and then the whole by `i` if it `is_turned`.
    pub fn put_complex<T: Scalar>(&mut self, source: MatRef<'_, T>, sign: f64, is_turned: bool) {
        let (plain, turned) = (|z: T| [z.re(), sign * z.im()], |z: T| [-sign * z.im(), z.re()]);
        match (self.width, is_turned) {
            (4, false) => self.fill_complex::<2, T>(source, plain),
            (4, true) => self.fill_complex::<2, T>(source, turned),
            (_, false) => self.fill_complex::<4, T>(source, plain),
            (_, true) => self.fill_complex::<4, T>(source, turned),
        }
    }

    /// A panel holds `H` rows.
    fn fill_complex<const H: usize, T: Scalar>(
        &mut self,
        source: MatRef<'_, T>,
        parts: impl Fn(T) -> [f64; 2],
    ) {
        let ((count, depth), down) = (source.shape(), source.row_stride());
        assert!(depth == self.depth && 2 * count <= self.lanes);
        let slots = self.data.as_chunks_mut::<2>().0.as_chunks_mut::<H>().0;
        vectorized(
            #[inline(always)]
            move || {
                for (rows, panel) in pieces(0..count, H).zip(slots.chunks_exact_mut(depth)) {
                    for (k, slot) in panel.iter_mut().enumerate() {
                        keep_rolled();
                        let top = source.ptr_at(rows.start, k);
                        // SAFETY: it is only asked for one of the `rows`, and `k` is a column.
                        let at = |i: usize, down| unsafe { *top.offset(i as isize * down) };
                        match (rows.len() == H, down) {
                            (true, 1) => *slot = from_fn(|i| parts(at(i, 1))),
                            (true, _) => *slot = from_fn(|i| parts(at(i, down))),
                            _ => (0..rows.len()).for_each(|i| slot[i] = parts(at(i, down))),
                        }
                    }
                }
            },
        );
    }

    /// Rounds `source` to single precision, and puts two neighbours of its row `i` into each entry of
    /// lane `first + i`. Products then take half the time.
    pub fn put_pairs<E: Stored>(&mut self, first: usize, source: MatRef<'_, E>) {
        match self.width {
            4 => self.fill::<4, _, true>(first, source),
            _ => self.fill::<8, _, true>(first, source),
        }
    }

    /// Puts row `i` of `source` into lane `i`, less entry `i` of `shifts`, and with each term times its entry of
    /// `weights`. Either may be empty. A weight of minus zero gives zero, whatever the term. The other
    /// lanes of the last panel are spoilt.
    pub fn put_shifted(&mut self, source: MatRef<'_, f64>, shifts: &[f64], weights: &[f64]) {
        match self.width {
            4 => self.fill_shifted::<4>(source, shifts, weights),
            _ => self.fill_shifted::<8>(source, shifts, weights),
        }
    }

    /// The same for at least four terms of `lines` that lie apart.
    pub fn put_lines(&mut self, lines: &[&[f64]], shifts: &[f64], weights: &[f64]) {
        match self.width {
            4 => self.fill_lines::<4>(lines, shifts, weights),
            _ => self.fill_lines::<8>(lines, shifts, weights),
        }
    }

    /// It turns squares of four, which may overlap at the end.
    fn fill_lines<const W: usize>(&mut self, lines: &[&[f64]], shifts: &[f64], weights: &[f64]) {
        let (count, depth) = (lines.len(), self.depth);
        assert!(depth >= 4 && count <= self.lanes);
        let slots = self.data.as_chunks_mut::<W>().0;
        fused(
            #[inline(always)]
            move |fusion| {
                for first in (0..count).step_by(4) {
                    let own = &mut slots[first / W * depth..][..depth];
                    let four: [_; 4] = from_fn(|l| &lines[(first + l).min(count - 1)][..depth]);
                    let shift = padded::<4>(shifts, first);
                    for k in (0..depth).step_by(4).map(|k| k.min(depth - 4)) {
                        let square = fusion.turned(from_fn(|l| padded(four[l], k)));
                        for (slot, term) in own[k..k + 4].iter_mut().zip(square) {
                            slot.as_chunks_mut::<4>().0[first % W / 4] =
                                from_fn(|l| term[l] - shift[l]);
                        }
                    }
                }
                for panel in 0..if weights.is_empty() { 0 } else { count.div_ceil(W) } {
                    let own = &mut slots[panel * depth..][..depth];
                    adjust(own, [0.0; W], Some(weights), |_, old| old);
                }
            },
        );
    }

    /// Where the terms follow each other in memory, it does all in one pass, which measures a tenth off the time
    /// of a regression on 20 columns. The last panel then reads on into the next term.
    fn fill_shifted<const W: usize>(
        &mut self,
        source: MatRef<'_, f64>,
        shifts: &[f64],
        weights: &[f64],
    ) {
        let ((count, depth), mut entries) = (source.shape(), &[][..]);
        assert!(depth == self.depth && count <= self.lanes);
        if count >= W && source.row_stride() == 1 && source.col_stride() == count as isize {
            // SAFETY: with these strides, the entries of `source` are one run of this length.
            entries = unsafe { std::slice::from_raw_parts(source.as_ptr(), count * depth) };
        } else {
            self.put(0, source);
            if shifts.is_empty() && weights.is_empty() {
                return;
            }
        }
        let slots = self.data.as_chunks_mut::<W>().0;
        vectorized(
            #[inline(always)]
            move || {
                // Short runs of the sum keep the reads within a few pages.
                for run in
                    pieces(0..depth, if count > 4 * W && !entries.is_empty() { 16 } else { depth })
                {
                    for first in (0..count).step_by(W) {
                        let own = &mut slots[first / W * depth..][run.clone()];
                        let (shift, rest) =
                            (padded::<W>(shifts, first), entries.get(run.start * count + first..));
                        let weights = weights.get(run.clone()).unwrap_or(&[]);
                        match (rest.filter(|rest| !rest.is_empty()), weights.is_empty()) {
                            (Some(rest), true) => {
                                adjust(own, shift, None, |k, _| padded(rest, k * count))
                            }
                            (Some(rest), false) => {
                                adjust(own, shift, Some(weights), |k, _| padded(rest, k * count))
                            }
                            (None, true) => adjust(own, shift, None, |_, old| old),
                            (None, false) => adjust(own, shift, Some(weights), |_, old| old),
                        }
                    }
                }
            },
        );
    }

    /// The lanes from `first`, a multiple of the width, on.
    pub fn from(&self, first: usize) -> Packed<'_> {
        assert!(first.is_multiple_of(self.width));
        Packed { data: &self.data[first * self.depth..], depth: self.depth }
    }

    fn fill<const W: usize, E: Stored, const PAIRS: bool>(
        &mut self,
        first: usize,
        source: MatRef<'_, E>,
    ) {
        let ((count, terms), depth) = (source.shape(), self.depth);
        assert!(terms.div_ceil(Source::<E, PAIRS>::TERMS) == depth);
        assert!(count == 0 || first + count <= self.lanes);
        let (down, across) = (source.row_stride(), source.col_stride());
        let source = Source::<E, PAIRS> { start: source.as_ptr(), down, across, terms };
        let slots = self.data.as_chunks_mut::<W>().0;
        let in_vectors = down == 1 || across == 1;
        fused(
            #[inline(always)]
            move |fusion| {
                // Locals cannot alias the panels, so they stay in registers.
                let (source, slots, mut i) = (source, slots, 0);
                while i < count {
                    let (lane, rows) = (first + i, source.below(i));
                    let (panels, lane) = (&mut slots[lane / W * depth..], lane % W);
                    let whole = if lane == 0 { (count - i) / W } else { 0 };
                    // SAFETY: `rows` has as many rows as are counted off, and the strides are known.
                    i += unsafe {
                        match (in_vectors, (count - i).min(W - lane)) {
                            (true, _) if whole > 0 && down == 1 => {
                                rows.copy::<W, W>(fusion, panels, whole, 0)
                            }
                            (true, 4..) if down == 1 => rows.copy::<W, 4>(fusion, panels, 1, lane),
                            (true, 2..) if down == 1 => rows.copy::<W, 2>(fusion, panels, 1, lane),
                            (true, 4..) => rows.turn(fusion, panels, lane),
                            _ => rows.put_row(panels, lane, 0),
                        }
                    };
                }
            },
        );
    }
}

/// The `values` from `first` on, and zeros beyond their end.
#[inline(always)]
fn padded<const W: usize>(values: &[f64], first: usize) -> [f64; W] {
    #[cold]
    fn at_the_end<const W: usize>(rest: &[f64]) -> [f64; W] {
        from_fn(|l| rest.get(l).copied().unwrap_or(0.0))
    }
    let rest = values.get(first..).unwrap_or(&[]);
    match rest.first_chunk() {
        Some(&whole) => whole,
        None if rest.is_empty() => [0.0; W],
        None => at_the_end(rest),
    }
}

/// Sets each of the `slots` to what `read` gives for its place and its old value, shifted and weighed.
#[inline(always)]
fn adjust<const W: usize>(
    slots: &mut [[f64; W]],
    shift: [f64; W],
    weights: Option<&[f64]>,
    read: impl Fn(usize, [f64; W]) -> [f64; W],
) {
    for (k, slot) in slots.iter_mut().enumerate() {
        keep_rolled();
        let term = read(k, *slot);
        *slot = match weights.map(|weights| weights[k]) {
            None => from_fn(|l| term[l] - shift[l]),
            Some(weight) if weight.is_sign_negative() => [0.0; W],
            Some(weight) => from_fn(|l| (term[l] - shift[l]) * weight),
        };
    }
}

/// It is cut between panels.
impl Span for Panels<'_> {
    fn length(&self) -> usize {
        self.lanes
    }
    fn split(self, at: usize) -> (Self, Self) {
        assert!(at.is_multiple_of(self.width));
        let (head, tail) = self.data.split_at_mut(at * self.depth);
        (
            Self { data: head, lanes: at, ..self },
            Self { data: tail, lanes: self.lanes - at, ..self },
        )
    }
}

#[inline(always)]
fn single<E: Stored>(entry: E) -> f32 {
    entry.parts().0 as f32
}

/// Rows of so many `terms`. Each way to put some of them into `panels` returns their number.
#[derive(Clone, Copy)]
struct Source<E, const PAIRS: bool> {
    start: *const E,
    down: isize,
    across: isize,
    terms: usize,
}

impl<E: Stored, const PAIRS: bool> Source<E, PAIRS> {
    /// In one entry of a panel.
    const TERMS: usize = if PAIRS { 2 } else { 1 };

    #[inline(always)]
    fn below(self, rows: usize) -> Self {
        Self { start: self.start.wrapping_offset(rows as isize * self.down), ..self }
    }

    #[inline(always)]
    fn at(self, term: usize) -> *const E {
        self.start.wrapping_offset(term as isize * self.across)
    }

    #[inline(always)]
    fn entry(even: E, odd: E) -> f64 {
        match PAIRS {
            true => bytemuck::cast([single(even), single(odd)]),
            false => even.parts().0,
        }
    }

    /// The first row, from entry `from` of its lane on.
    ///
    /// # Safety
    /// That row must be readable.
    #[inline(always)]
    unsafe fn put_row<const W: usize>(
        self,
        panels: &mut [[f64; W]],
        lane: usize,
        from: usize,
    ) -> usize {
        let full = self.terms / Self::TERMS;
        for (k, slot) in (from..).zip(&mut panels[from..full]) {
            keep_rolled();
            let (even, odd) = (self.at(k * Self::TERMS), self.at((k + 1) * Self::TERMS - 1));
            // SAFETY: both terms lie within the row.
            slot[lane % W] = unsafe { Self::entry(*even, *odd) };
        }
        if full * Self::TERMS < self.terms {
            // SAFETY: this is the last term of the row.
            panels[full][lane] = Self::entry(unsafe { *self.at(self.terms - 1) }, E::zeroed());
        }
        1
    }

    /// `L` rows for each of `count` panels.
    ///
    /// # Safety
    /// Those rows must be readable, and the columns contiguous.
    #[inline(always)]
    unsafe fn copy<const W: usize, const L: usize>(
        self,
        fusion: Fusion,
        panels: &mut [[f64; W]],
        count: usize,
        lane: usize,
    ) -> usize {
        let (full, depth) = (self.terms / Self::TERMS, self.terms.div_ceil(Self::TERMS));
        // Short runs of the sum keep both the reads and the writes within a few pages.
        for run in pieces(0..full, if count == 1 { full } else { 16 }) {
            for p in 0..count {
                for (k, slot) in (run.start..).zip(&mut panels[p * depth..][run.clone()]) {
                    keep_rolled();
                    // SAFETY: these `L` contiguous entries of a column lie within the rows.
                    let read = |term| unsafe { self.at(term).add(p * L).cast::<[E; L]>().read() };
                    let (even, odd) = (read(k * Self::TERMS), read((k + 1) * Self::TERMS - 1));
                    let entries: [f64; L] = match PAIRS {
                        true => {
                            fusion.paired(from_fn(|i| single(even[i])), from_fn(|i| single(odd[i])))
                        }
                        false => from_fn(|i| even[i].parts().0),
                    };
                    slot[lane..lane + L].copy_from_slice(&entries);
                }
            }
        }
        for i in 0..if full < depth { count * L } else { 0 } {
            // SAFETY: it is one of the rows.
            unsafe { self.below(i).put_row(&mut panels[i / L * depth..], lane + i % L, full) };
        }
        count * L
    }

    /// Four rows, a square at a time.
    ///
    /// # Safety
    /// Those rows must be readable and contiguous.
    #[inline(always)]
    unsafe fn turn<const W: usize>(
        self,
        fusion: Fusion,
        panels: &mut [[f64; W]],
        lane: usize,
    ) -> usize {
        let squares = panels[..self.terms / Self::TERMS].as_chunks_mut::<4>().0;
        let done = 4 * squares.len();
        for (k, square) in squares.iter_mut().enumerate() {
            keep_rolled();
            let mut rows = [[0.0; 4]; 4];
            for (i, row) in rows.iter_mut().enumerate() {
                let length = 4 * Self::TERMS;
                // SAFETY: these contiguous terms lie within the row.
                let terms = unsafe {
                    std::slice::from_raw_parts(self.below(i).start.add(k * length), length)
                };
                *row = match PAIRS {
                    true => bytemuck::cast::<[f32; 8], _>(from_fn(|t| single(terms[t]))),
                    false => from_fn(|t| terms[t].parts().0),
                };
            }
            for (slot, entries) in square.iter_mut().zip(fusion.turned(rows)) {
                slot[lane..lane + 4].copy_from_slice(&entries);
            }
        }
        for i in 0..4 {
            // SAFETY: it is one of the rows.
            unsafe { self.below(i).put_row(panels, lane + i, done) };
        }
        4
    }
}
