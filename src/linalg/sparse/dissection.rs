//! Nested dissection (George, 1973), for the graphs of grids and meshes.
//!
//! Neighbours differ by at most one in their distance from a *landmark*, so the columns at one distance
//! separate any region. A few landmarks thus serve as coordinates, and the cuts need no further search.
//! On such graphs that measures several times quicker than minimum degree, and uses all threads.

use super::gram::Upper;
use super::supernodes::Supernodes;
use crate::base::{Context, Result, Scalar, grain};
use crate::kernels::{collect, reserve, zeros};

const LANDMARKS: usize = 6;
/// A region of so many columns is not cut again, and counts as dense.
const LEAF: usize = 8;
const MOST_DEPTH: usize = 64;
/// A column with this many times the mean number of neighbours would be a short cut. It goes last.
const HUB: usize = 16;
/// Patterns with this many times the entries of the graph show that the cuts have failed.
const MOST_GROWTH: usize = 32;

/// Which columns share a row.
pub(super) struct Graph {
    starts: Vec<usize>,
    neighbours: Vec<u32>,
}

impl Graph {
    fn of<T: Scalar>(cx: Context<'_>, upper: &Upper<T>) -> Result<Self> {
        let n = upper.starts.len() - 1;
        let (mut starts, above) =
            (zeros::<usize>(n + 2)?, |j: usize| upper.column(j).0.iter().filter(move |&&i| i < j));
        for j in 0..n {
            cx.check()?;
            above(j).for_each(|&i| [i, j].into_iter().for_each(|end| starts[end + 2] += 1));
        }
        (2..n + 2).for_each(|j| starts[j] += starts[j - 1]);
        let mut neighbours = zeros(starts[n + 1])?;
        for j in 0..n {
            cx.check()?;
            for (from, to) in above(j).flat_map(|&i| [(i, j), (j, i)]) {
                neighbours[starts[from + 1]] = to as u32;
                starts[from + 1] += 1;
            }
        }
        Ok(Self { starts, neighbours })
    }

    pub fn neighbours(&self, j: usize) -> &[u32] {
        &self.neighbours[self.starts[j]..self.starts[j + 1]]
    }

    /// Lists the columns that `from` reaches, nearest first, and gives each its distance plus one.
    /// Columns that have a distance already are passed over.
    fn search(
        &self,
        cx: Context<'_>,
        from: u32,
        distances: &mut [u32],
        queue: &mut [u32],
    ) -> Result<usize> {
        (queue[0], distances[from as usize]) = (from, 1);
        let (mut next, mut end) = (0, 1);
        while next < end {
            cx.check()?;
            let j = queue[next] as usize;
            for &i in self.neighbours(j) {
                if distances[i as usize] == 0 {
                    (distances[i as usize], queue[end], end) = (distances[j] + 1, i, end + 1);
                }
            }
            next += 1;
        }
        Ok(end)
    }
}

#[derive(Clone, Copy)]
struct Point {
    distances: [u16; LANDMARKS],
    column: u32,
}

/// `None` unless the graph is like a mesh: far across, beside the number of columns at one distance.
pub(super) fn dissected<T: Scalar>(
    cx: Context<'_>,
    upper: &Upper<T>,
) -> Result<Option<Supernodes>> {
    let (graph, n) = (Graph::of(cx, upper)?, upper.starts.len() - 1);
    let is_hub = |j: usize| graph.neighbours(j).len() > HUB * (graph.neighbours.len() / n + 1);
    let mut distances = collect((0..n).map(|j| u32::from(is_hub(j))))?;
    let (mut queue, mut points, mut sizes) = (zeros::<u32>(n)?, Vec::new(), Vec::new());
    reserve(&mut points, n)?;
    for first in 0..n {
        if distances[first] > 0 {
            continue;
        }
        let size = graph.search(cx, first as u32, &mut distances, &mut queue)?;
        let levels =
            queue[..size].chunk_by(|&a, &b| distances[a as usize] == distances[b as usize]);
        let widest = levels.map(<[u32]>::len).max().unwrap_or(0);
        if widest as f64 > 32.0 + 4.0 * (size as f64).powf(2.0 / 3.0) {
            return Ok(None);
        }
        let start = points.len();
        points.extend(queue[..size].iter().map(|&column| Point { distances: [0; _], column }));
        // A flat mesh has no more directions to offer than four corners give.
        let count = if widest * widest <= 16 * size { 4 } else { LANDMARKS };
        locate(cx, &graph, &mut points[start..], count, &mut distances, &mut queue)?;
        reserve(&mut sizes, 1)?;
        sizes.push(size);
    }
    let (mut room, mut is_first) = (collect(points.iter().copied())?, zeros::<bool>(points.len())?);
    let mut rest = Region { points: &mut points, room: &mut room, is_first: &mut is_first };
    let mut regions = collect(sizes.iter().map(|&size| rest.take(size)))?;
    cx.for_each(&mut regions[..], grain(1, 64 * n / sizes.len().max(1)), &|cx, regions| {
        regions.iter_mut().try_for_each(|region| region.take(region.points.len()).cut(cx, 0))
    })?;
    let (mut order, mut firsts) =
        (collect(points.iter().map(|p| p.column as usize))?, collect(0..n + 1)?);
    firsts.retain(|&at| is_first.get(at).copied().unwrap_or(at == points.len() || at == n));
    reserve(&mut order, n - points.len())?;
    order.extend((0..n).filter(|&j| is_hub(j)));
    Supernodes::given(cx, &graph, order, firsts, MOST_GROWTH * upper.rows.len())
}

/// Gives the connected `points` their distances from `count` landmarks. Each is as far as can be from the
/// earlier ones, and of those that tie it has the fewest neighbours, as a corner does.
fn locate(
    cx: Context<'_>,
    graph: &Graph,
    points: &mut [Point],
    count: usize,
    distances: &mut [u32],
    queue: &mut [u32],
) -> Result<()> {
    let mut landmark = points[points.len() - 1].column;
    for k in 0..if points.len() > LEAF { count } else { 0 } {
        points.iter().for_each(|point| distances[point.column as usize] = 0);
        graph.search(cx, landmark, distances, queue)?;
        let mut best = (0, 0);
        for point in points.iter_mut() {
            point.distances[k] = distances[point.column as usize].try_into().unwrap_or(u16::MAX);
            let nearest = point.distances[..=k].iter().fold(u16::MAX, |a, &b| a.min(b));
            if nearest >= best.0 {
                let merit = (nearest, !graph.neighbours(point.column as usize).len());
                (best, landmark) = (best, landmark).max((merit, point.column));
            }
        }
    }
    Ok(())
}

/// Points that are to be put in order, with as much room, and a flag for each that starts a supernode.
struct Region<'a> {
    points: &'a mut [Point],
    room: &'a mut [Point],
    is_first: &'a mut [bool],
}

impl Region<'_> {
    fn take(&mut self, size: usize) -> Self {
        Self {
            points: self.points.split_off_mut(..size).unwrap_or_default(),
            room: self.room.split_off_mut(..size).unwrap_or_default(),
            is_first: self.is_first.split_off_mut(..size).unwrap_or_default(),
        }
    }

    /// Puts two sides before their separator, across the direction in which it is longest.
    fn cut(mut self, cx: Context<'_>, depth: usize) -> Result<()> {
        let (size, mut least, mut most) =
            (self.points.len(), [u16::MAX; LANDMARKS], [0; LANDMARKS]);
        for point in if size > LEAF && depth < MOST_DEPTH { &*self.points } else { &[] } {
            least = std::array::from_fn(|k| least[k].min(point.distances[k]));
            most = std::array::from_fn(|k| most[k].max(point.distances[k]));
        }
        let extents = (0..LANDMARKS).map(|k| (most[k].saturating_sub(least[k]), k));
        let Some((extent @ 2.., k)) = extents.max() else {
            self.is_first[0] = true;
            return cx.check();
        };
        let level = |point: &Point| usize::from(point.distances[k] - least[k]);
        let mut counts = zeros::<usize>(usize::from(extent) + 1)?;
        self.points.iter().for_each(|point| counts[level(point)] += 1);
        let (mut below, mut best) = (counts[0], (0.0, 0, [0; 2]));
        for (at, &count) in counts.iter().enumerate().take(extent.into()).skip(1) {
            let sides = [below, size - below - count];
            let merit = sides[0] as f64 * sides[1] as f64 / (count + 1) as f64;
            best = if merit > best.0 { (merit, at, sides) } else { best };
            below += count;
        }
        let (_, at, sides) = best;
        let mut next = [0, sides[0], sides[0] + sides[1]];
        for point in self.points.iter() {
            let next =
                &mut next[usize::from(level(point) > at) + 2 * usize::from(level(point) == at)];
            self.room[*next] = *point;
            *next += 1;
        }
        self.points.copy_from_slice(self.room);
        let [first, second] = sides.map(|side| self.take(side));
        self.is_first.iter_mut().take(1).for_each(|flag| *flag = true);
        cx.join(64 * size, |cx| first.cut(cx, depth + 1), |cx| second.cut(cx, depth + 1)).map(drop)
    }
}
