//! Packing in single precision, with two terms of a sum in the room of one double.

use std::array::from_fn;

use bytemuck::cast_slice_mut;
use faer::MatRef;

use super::simd::vectorized;
use crate::base::{Stored, pieces};

/// Fills lanes from `first` on of panels of width `W`, with the rows of a real `source`.
pub(super) fn put_pairs<E: Stored, const W: usize>(
    panels: &mut [f64],
    first: usize,
    source: MatRef<'_, E>,
) {
    let ((lanes, terms), depth) = (source.shape(), source.ncols().div_ceil(2));
    let slots = cast_slice_mut::<f64, [f32; 2]>(panels).as_chunks_mut::<W>().0;
    let (start, down, across) = (source.as_ptr(), source.row_stride(), source.col_stride());
    let at =
        move |i: usize, k: usize| start.wrapping_offset(i as isize * down + k as isize * across);
    let single = |entry: E| entry.parts().0 as f32;
    let is_aligned = first.is_multiple_of(W) && (down == 1 || across == 1);
    // The whole panels, and the entries of them that the loops over whole vectors fill.
    let count = if is_aligned { lanes / W } else { 0 };
    let done = if down == 1 { terms / 2 } else { terms / (2 * W) * W };
    vectorized(
        #[inline(always)]
        move || {
            // Locals cannot alias the panels, so they stay in registers.
            let (at, count, depth, done, slots) = (at, count, depth, done, slots);
            let whole = &mut slots[first / W * depth..];
            for run in pieces(0..done, if down == 1 { 16 } else { done }) {
                for p in 0..count {
                    let whole = &mut whole[p * depth..][run.clone()];
                    if down == 1 {
                        for (slot, k) in whole.iter_mut().zip(run.clone()) {
                            // SAFETY: these W contiguous entries of two columns lie within `source`.
                            let (even, odd) = unsafe {
                                (
                                    at(p * W, 2 * k).cast::<[E; W]>().read(),
                                    at(p * W, 2 * k + 1).cast::<[E; W]>().read(),
                                )
                            };
                            *slot = from_fn(|i| [single(even[i]), single(odd[i])]);
                        }
                        continue;
                    }
                    for (k, square) in whole.as_chunks_mut::<W>().0.iter_mut().enumerate() {
                        let mut rows = [[0.0f64; W]; W];
                        for (i, row) in rows.iter_mut().enumerate() {
                            // SAFETY: these 2 W contiguous entries of a row lie within `source`.
                            let entries = unsafe {
                                std::slice::from_raw_parts(at(p * W + i, 2 * W * k), 2 * W)
                            };
                            for (half, &entry) in
                                cast_slice_mut::<f64, f32>(row).iter_mut().zip(entries)
                            {
                                *half = single(entry);
                            }
                        }
                        *square = from_fn(|k| from_fn(|i| bytemuck::cast(rows[i][k])));
                    }
                }
            }
            for i in if done == depth { count * W } else { 0 }..lanes {
                let lane = &mut slots[(first + i) / W * depth..][..depth];
                let entry = |k: usize| match k < terms {
                    // SAFETY: the row and the column lie within `source`.
                    true => single(unsafe { at(i, k).read() }),
                    false => 0.0,
                };
                for (k, slot) in
                    lane.iter_mut().enumerate().skip(if i < count * W { done } else { 0 })
                {
                    slot[(first + i) % W] = [entry(2 * k), entry(2 * k + 1)];
                }
            }
        },
    );
}
