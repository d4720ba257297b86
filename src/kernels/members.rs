//! A stack of dense matrices of one shape, read in place.

use ndarray::ArrayView3;
use pulp::Simd;

use super::pack::{MOST_LANES, Pack};
use super::strided::Strided;
use crate::base::{Kind, Stored};

#[derive(Clone)]
pub(crate) struct Members<'a> {
    first: Strided<'a>,
    /// The length and the stride in bytes of each leading axis, the one that varies fastest first.
    axes: Vec<(usize, isize)>,
}

impl<'a> From<Strided<'a>> for Members<'a> {
    fn from(first: Strided<'a>) -> Self {
        Self { first, axes: Vec::new() }
    }
}

impl<'a> Members<'a> {
    /// # Safety
    /// For each index within the lengths of `axes`, what [`Strided::from_raw`] asks must hold for
    /// `first` moved by that index times their strides.
    pub unsafe fn from_raw(first: Strided<'a>, axes: Vec<(usize, isize)>) -> Self {
        Self { first, axes }
    }

    pub fn of_array<E: Stored>(array: ArrayView3<'a, E>) -> Self {
        let (count, rows, cols) = array.dim();
        let [next, down, across] =
            [0, 1, 2].map(|axis| array.strides()[axis].wrapping_mul(size_of::<E>() as isize));
        // SAFETY: the view vouches for these elements. With no members, `get` gives out none.
        unsafe {
            let first =
                Strided::from_raw(array.as_ptr().cast(), [rows, cols], [down, across], E::KIND);
            Self::from_raw(first, vec![(count, next)])
        }
    }

    pub fn count(&self) -> usize {
        self.axes.iter().map(|axis| axis.0).product()
    }

    pub fn shape(&self) -> [usize; 2] {
        self.first.shape
    }

    pub fn kind(&self) -> Kind {
        self.first.kind
    }

    #[inline]
    pub fn get(&self, mut index: usize) -> Strided<'a> {
        let mut start = self.first.start;
        for &(length, stride) in &self.axes {
            let (rest, here) =
                if index < length { (0, index) } else { (index / length, index % length) };
            (start, index) = (start.wrapping_offset(here as isize * stride), rest);
        }
        assert_eq!(index, 0);
        Strided { start, ..self.first }
    }

    pub fn transpose(&self) -> Self {
        Self { first: self.first.transpose(), axes: self.axes.clone() }
    }

    /// With each member so many times in a row.
    pub fn repeated(&self, times: usize) -> Self {
        Self { first: self.first, axes: [&[(times, 0)], &self.axes[..]].concat() }
    }

    /// With each column as a member.
    pub fn by_columns(&self) -> Self {
        let Strided { shape: [rows, cols], strides: [_, across], .. } = self.first;
        let first = Strided { shape: [rows, 1], ..self.first };
        Self { first, axes: [&[(cols, across)], &self.axes[..]].concat() }
    }

    /// Puts entry `(i, j)` of the real members `some` into the lanes of `out[i * stride + j]`. The last
    /// of them fills any lanes that are left.
    #[inline(always)]
    pub fn gather<S: Simd>(
        &self,
        some: &std::ops::Range<usize>,
        out: &mut [Pack<S>],
        stride: usize,
    ) {
        let mut starts = [self.first.start; MOST_LANES];
        for (lane, start) in starts.iter_mut().enumerate().take(S::F64_LANES) {
            *start = self.get((some.start + lane).min(some.end - 1)).start;
        }
        // Where the lanes share a member, its entries are read once.
        let is_shared = starts[..S::F64_LANES].iter().all(|&start| start == starts[0]);
        match (self.kind(), is_shared) {
            (Kind::F64, true) => self.gather_as::<S, f64>([starts[0]; MOST_LANES], out, stride),
            (Kind::F64, false) => self.gather_as::<S, f64>(starts, out, stride),
            (Kind::F32, _) => self.gather_as::<S, f32>(starts, out, stride),
            (Kind::C32 | Kind::C64, _) => unreachable!("lanes are real"),
        }
    }

    #[inline(always)]
    fn gather_as<S: Simd, E: Stored>(
        &self,
        starts: [*const u8; MOST_LANES],
        out: &mut [Pack<S>],
        stride: usize,
    ) {
        let Strided { shape: [rows, cols], strides: [down, across], .. } = self.first;
        // The inner loop follows the memory, unless that would make it very short.
        let mut loops = [(cols, across, 1), (rows, down, stride)];
        if self.first.is_by_rows() && cols >= 8 {
            loops.reverse();
        }
        let [outer, inner] = loops;
        for k in 0..outer.0 {
            for l in 0..inner.0 {
                let slot = &mut out[k * outer.2 + l * inner.2];
                let (mut pack, offset) =
                    (slot.all(0.0), k as isize * outer.1 + l as isize * inner.1);
                for (lane, start) in starts.iter().enumerate().take(S::F64_LANES) {
                    // SAFETY: `start` is that of a member, the offset is that of an index within its
                    // shape, and `E` is the type that `kind` names.
                    let entry =
                        unsafe { start.wrapping_offset(offset).cast::<E>().read_unaligned() };
                    pack.set(lane, entry.parts().0);
                }
                *slot = pack;
            }
        }
    }
}
