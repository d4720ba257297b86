//! The Schur complement `S = D* W (I - P) D`, where `P` takes the weighted means over the levels of the
//! largest factor, here called *groups*, and `D` has the indicators of the other factors.
//!
//! It is applied from the codes, or formed. A group of weight `m`, in which the levels have the weights
//! `c`, adds its own `D* W D - c c* / m`. A level that fills its group adds nothing, and is passed over,
//! so the rows of those who never move cost no accuracy.

use std::array::from_fn;
use std::ops::Range;

use super::levels::{BETWEEN_CHECKS, Levels};
use crate::base::{Context, Grain, Result, grain, pieces};
use crate::input::Lines;
use crate::kernels::{
    claim_pages, collect, keep_rolled, prefer_huge_pages, reserve, vectorized, zeros,
};

/// So many columns are solved for side by side.
pub(super) const LANES: usize = 8;
pub(super) type Lanes = [f64; LANES];

/// An entry that has to be sorted into its place costs as much as this many of a table.
const SORTING_COST: usize = 64;

/// The rows, sorted by group.
pub(super) struct Grouped {
    starts: Vec<u32>,
    /// For each row its level of each other factor, counted through all of those.
    levels: Vec<u32>,
    /// Empty for equal weights.
    weights: Vec<f64>,
    /// Where the levels of each factor start, and where the last ends.
    pub offsets: Vec<usize>,
}

/// The weight of a level within one group.
#[derive(Clone, Copy)]
struct Share {
    level: u32,
    weight: f64,
}

/// The entries above the diagonal. Those among factors of few levels are added up in a table.
pub(super) struct Entries {
    /// The table has the rows and the columns from these on.
    corner: [usize; 2],
    width: usize,
    table: Vec<f64>,
    /// With repeats.
    listed: Vec<([u32; 2], f64)>,
}

impl Grouped {
    pub fn of(
        cx: Context<'_>,
        groups: &Levels<'_>,
        others: &[&Levels<'_>],
        weights: &[f64],
    ) -> Result<Self> {
        let mut offsets = vec![0];
        others.iter().for_each(|factor| offsets.push(offsets[offsets.len() - 1] + factor.count()));
        let (rows, width, starts) = (groups.codes.len(), others.len(), groups.starts()?);
        let (mut levels, mut sorted) = (zeros::<u32>(rows * width)?, zeros(weights.len())?);
        prefer_huge_pages(&mut levels);
        prefer_huge_pages(&mut sorted);
        let (mut next, mut places) = (collect(starts.iter().copied())?, [0; 1024]);
        for some in pieces(0..rows, places.len()) {
            cx.check()?;
            for (place, &group) in places.iter_mut().zip(&groups.codes[some.clone()]) {
                *place = next[group as usize] as usize;
                next[group as usize] += 1;
            }
            for (f, factor) in others.iter().enumerate() {
                let codes = places.iter().zip(&factor.codes[some.clone()]);
                codes
                    .for_each(|(place, code)| levels[place * width + f] = code + offsets[f] as u32);
            }
            let own = weights.get(some).unwrap_or(&[]);
            places.iter().zip(own).for_each(|(&place, &weight)| sorted[place] = weight);
        }
        Ok(Self { starts, levels, weights: sorted, offsets })
    }

    /// The side of the complement.
    pub fn size(&self) -> usize {
        self.offsets[self.width()]
    }

    fn width(&self) -> usize {
        self.offsets.len() - 1
    }

    pub fn rows(&self) -> usize {
        self.levels.len() / self.width()
    }

    /// Of a product from the codes, for each row, in updates of a table.
    pub fn product_cost(&self) -> usize {
        2 * self.width() + 1
    }

    #[inline(always)]
    fn weight(&self, row: usize) -> f64 {
        self.weights.get(row).copied().unwrap_or(1.0)
    }

    #[inline(always)]
    fn rows_of(&self, group: usize) -> Range<usize> {
        self.starts[group] as usize..self.starts[group + 1] as usize
    }

    /// The groups that start among some `rows`.
    fn groups_in(&self, rows: Range<usize>) -> Range<usize> {
        let [first, end] =
            [rows.start, rows.end].map(|row| self.starts.partition_point(|&s| (s as usize) < row));
        first..end
    }

    /// For tasks on the rows that each fill a result of this `size`.
    fn tasks(&self, size: usize) -> Grain {
        let rows = self.rows();
        grain((32 * size).clamp(rows / 16 + 8, (rows / 2).max(4 * size) + 16).max(8192), 16)
    }

    /// `S v`, from the codes.
    pub fn times(&self, cx: Context<'_>, v: &[Lanes]) -> Result<Vec<Lanes>> {
        let of_rows = |cx: Context<'_>, rows: Range<usize>| {
            let mut out = zeros(v.len())?;
            claim_pages(&mut out);
            for groups in pieces(rows, BETWEEN_CHECKS).map(|rows| self.groups_in(rows)) {
                cx.check()?;
                vectorized(
                    #[inline(always)]
                    || match self.width() {
                        1 => self.add_products(1, groups, v, &mut out),
                        2 => self.add_products(2, groups, v, &mut out),
                        width => self.add_products(width, groups, v, &mut out),
                    },
                );
            }
            Ok(out)
        };
        cx.reduce(0..self.rows(), self.tasks(v.len()), &of_rows, &|_, mut a: Vec<Lanes>, b| {
            add_to(a.as_flattened_mut(), b.as_flattened());
            Ok(a)
        })
    }

    #[inline(always)]
    fn add_products(&self, width: usize, groups: Range<usize>, v: &[Lanes], out: &mut [Lanes]) {
        #[inline(always)]
        fn of_row(levels: &[u32], v: &[Lanes]) -> Lanes {
            let mut sum = v[levels[0] as usize];
            for &level in &levels[1..] {
                let term = &v[level as usize];
                sum = from_fn(|l| sum[l] + term[l]);
            }
            sum
        }
        for rows in groups.map(|group| self.rows_of(group)) {
            let levels = self.levels[rows.start * width..rows.end * width].chunks_exact(width);
            let (mut total, mut mass) = ([0.0; LANES], 0.0);
            for (i, levels) in rows.clone().zip(levels.clone()) {
                keep_rolled();
                let (weight, own) = (self.weight(i), of_row(levels, v));
                (total, mass) = (from_fn(|l| total[l] + weight * own[l]), mass + weight);
            }
            let mean: Lanes = from_fn(|l| total[l] * (1.0 / mass));
            for (i, levels) in rows.zip(levels) {
                keep_rolled();
                let (weight, own) = (self.weight(i), of_row(levels, v));
                let left: Lanes = from_fn(|l| weight * (own[l] - mean[l]));
                for &level in levels {
                    let out = &mut out[level as usize];
                    *out = from_fn(|l| out[l] + left[l]);
                }
            }
        }
    }

    /// Shows `visit` each group that starts among some `rows`, while it returns true: its rows, its
    /// weight, the shares of its levels, and where those of each factor start. A factor that is
    /// constant in the group has none.
    fn visit_shares(
        &self,
        cx: Context<'_>,
        rows: Range<usize>,
        mut visit: impl FnMut(Range<usize>, f64, &[Share], &[usize]) -> Result<bool>,
    ) -> Result<bool> {
        let (width, mut sums) = (self.width(), zeros::<f64>(self.size())?);
        let (mut shares, mut firsts) = (Vec::new(), vec![0; width + 1]);
        for rows in self.groups_in(rows).map(|group| self.rows_of(group)) {
            cx.check()?;
            let all = &self.levels[rows.start * width..rows.end * width];
            shares.clear();
            reserve(&mut shares, all.len().min(sums.len()))?;
            for f in 0..width {
                let levels = all.chunks_exact(width).map(|row| row[f]);
                if levels.clone().any(|level| level != all[f]) {
                    for (i, level) in rows.clone().zip(levels) {
                        if sums[level as usize] == 0.0 {
                            shares.push(Share { level, weight: 0.0 });
                        }
                        sums[level as usize] += self.weight(i);
                    }
                }
                firsts[f + 1] = shares.len();
            }
            for share in &mut shares {
                share.weight = std::mem::take(&mut sums[share.level as usize]);
            }
            let mass = self.weights.get(rows.clone()).map_or(rows.len() as f64, |w| w.iter().sum());
            if !visit(rows, mass, &shares, &firsts)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn diagonal(&self, cx: Context<'_>) -> Result<Vec<f64>> {
        let of_rows = |cx: Context<'_>, rows: Range<usize>| {
            let mut sums = zeros::<f64>(self.size())?;
            self.visit_shares(cx, rows, |_, mass, shares, _| {
                let unit = 1.0 / mass;
                for &Share { level, weight } in shares {
                    sums[level as usize] += weight * ((mass - weight) * unit).max(f64::EPSILON);
                }
                Ok(true)
            })?;
            Ok(sums)
        };
        cx.reduce(0..self.rows(), self.tasks(self.size()), &of_rows, &|_, mut a: Vec<f64>, b| {
            add_to(&mut a, &b);
            Ok(a)
        })
    }

    /// `None` if they would take more than the `budget` for each row, in updates of a table.
    pub fn entries(&self, cx: Context<'_>, budget: usize) -> Result<Option<Entries>> {
        let (size, room) = (self.size(), (self.rows() / 8).max(4096));
        let is_few = |first: &usize| (size - first).pow(2) <= room;
        let first = self.offsets.iter().copied().find(is_few).unwrap_or(size);
        let corner = [if size * (size - first) <= room { 0 } else { first }, first];
        let of_rows = |cx: Context<'_>, all: Range<usize>| {
            let table = zeros((size - corner[0]) * (size - first))?;
            let mut entries = Entries { corner, width: size - first, table, listed: Vec::new() };
            let mut updates = 0;
            let is_done = self.visit_shares(cx, all.clone(), |rows, mass, shares, firsts| {
                let pairs = shares.len() * shares.len().saturating_sub(1) / 2;
                let tabled = shares.iter().filter(|share| share.level as usize >= first).count();
                let others = if corner[0] == 0 { shares.len() - tabled } else { 0 };
                let listed = pairs - tabled * tabled.saturating_sub(1) / 2 - tabled * others;
                updates += pairs;
                let due = updates + SORTING_COST * (entries.listed.len() + listed);
                if due > budget.saturating_mul(rows.end - all.start + all.len() / 16 + 256) {
                    return Ok(false);
                }
                reserve(&mut entries.listed, listed)?;
                self.add_group(&mut entries, rows, mass, shares, firsts).map(|()| true)
            })?;
            Ok(is_done.then_some(entries))
        };
        let tasks = self.tasks(size.max((size - corner[0]) * (size - first) / LANES));
        cx.reduce(0..self.rows(), tasks, &of_rows, &|_, a, b| {
            let Some((mut a, b)) = a.zip(b) else { return Ok(None) };
            add_to(&mut a.table, &b.table);
            reserve(&mut a.listed, b.listed.len())?;
            a.listed.extend(b.listed);
            Ok(Some(a))
        })
    }

    fn add_group(
        &self,
        entries: &mut Entries,
        rows: Range<usize>,
        mass: f64,
        shares: &[Share],
        firsts: &[usize],
    ) -> Result<()> {
        let unit = -1.0 / mass;
        for (k, one) in shares.iter().enumerate() {
            let part = one.weight * unit;
            for other in &shares[k + 1..] {
                let place = [one.level.min(other.level), one.level.max(other.level)];
                entries.add(place, part * other.weight);
            }
        }
        let (width, varies) = (self.width(), |f: &usize| firsts[*f] < firsts[f + 1]);
        for f in (0..width).filter(varies) {
            for g in (f + 1..width).filter(varies) {
                reserve(&mut entries.listed, rows.len())?;
                for i in rows.clone() {
                    entries.add([f, g].map(|k| self.levels[i * width + k]), self.weight(i));
                }
            }
        }
        Ok(())
    }
}

impl Entries {
    #[inline(always)]
    fn add(&mut self, place: [u32; 2], value: f64) {
        let [i, j] = place.map(|index| index as usize);
        match i >= self.corner[0] && j >= self.corner[1] {
            true => self.table[(i - self.corner[0]) * self.width + j - self.corner[1]] += value,
            false => self.listed.push((place, value)),
        }
    }

    fn all(&self) -> impl Iterator<Item = (usize, usize, f64)> + Clone {
        let rows = self.table.chunks(self.width.max(1)).zip(self.corner[0]..);
        let tabled = rows.flat_map(|(row, i)| {
            row.iter().zip(self.corner[1]..).map(move |(&value, j)| (i, j, value))
        });
        let listed = self.listed.iter().map(|&([i, j], value)| (i as usize, j as usize, value));
        listed.chain(tabled.filter(|entry| entry.2 != 0.0))
    }

    /// The block of one factor is a graph Laplacian, so this sum has no cancellation.
    pub fn diagonal(&self, offsets: &[usize]) -> Result<Vec<f64>> {
        let mut diagonal = zeros::<f64>(offsets[offsets.len() - 1])?;
        for (i, j, value) in self.all() {
            if !offsets.iter().any(|&start| i < start && start <= j) {
                (diagonal[i], diagonal[j]) = (diagonal[i] - value, diagonal[j] - value);
            }
        }
        Ok(diagonal)
    }

    /// The whole matrix, with its rows and columns times `scale`. Where that is zero it is the identity.
    pub fn scaled(
        &self,
        cx: Context<'_>,
        diagonal: &[f64],
        scale: &[f64],
    ) -> Result<Lines<'static, f64>> {
        let scaled = self.all().map(|(i, j, value)| (i, j, value * scale[i] * scale[j]));
        let own = diagonal.iter().zip(scale).enumerate();
        let own = own.map(|(j, (d, &s))| (j, j, if s > 0.0 { d * s * s } else { 1.0 }));
        let all = scaled.clone().map(|(i, j, value)| (j, i, value)).chain(own).chain(scaled);
        Lines::gather(cx, scale.len(), scale.len(), all)
    }
}

pub(super) fn add_to(sums: &mut [f64], terms: &[f64]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
}
