//! The saved form of an accumulator. `docs/saved-state.md` lays out its bytes.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use bytemuck::{cast_slice, cast_slice_mut};

use super::{Accumulator, State};
use crate::base::{EPS, Error, Result, Scalar};
use crate::kernels::{Mat, reserve, zeros};

const MAGIC: &[u8; 8] = b"POAFDACC";
/// A file that needs nothing of version 2 is written as version 1.
const VERSION: u32 = 2;
/// The magic, the version, the flags, and seven fields of eight bytes.
const HEADER: usize = 72;
const IS_COMPLEX: u32 = 1;
const HAS_STATE: u32 = 2;
/// Set by the Python package if `y` had one axis. The crate reads past it.
const FLAT_TARGET: u32 = 4;
/// Likewise for its note of names and dtypes, which ends the body and is followed by its length.
const HAS_NOTE: u32 = 8;
/// Since version 2: the shifts and the factor are followed by those of the lightened rows.
const HAS_LIGHTENED: u32 = 16;

fn refuse<V>(reason: impl Into<String>) -> Result<V> {
    Err(Error::Format(reason.into()))
}

/// A file whose checksum holds.
pub(crate) struct Saved<'a> {
    flags: u32,
    fields: [u64; 7],
    body: &'a [[u8; 8]],
}

impl<'a> Saved<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        if !bytes.starts_with(&MAGIC[..bytes.len().min(MAGIC.len())]) {
            return refuse("this is not a saved accumulator");
        }
        let word = |at: usize| {
            bytes.get(at..).and_then(<[u8]>::first_chunk).map(|word| u32::from_le_bytes(*word))
        };
        if let Some(version) = word(8).filter(|&version| version > VERSION) {
            return refuse(format!(
                "its format version {version} is newer than {VERSION}, the last that this release reads; upgrade poafd"
            ));
        }
        let (Some(flags), Some((content, sum))) =
            (word(12), bytes.split_last_chunk().filter(|_| bytes.len() >= HEADER + 4))
        else {
            return refuse("the file is truncated");
        };
        let (words, odd) = content[16..].as_chunks();
        if crc32fast::hash(content) != u32::from_le_bytes(*sum)
            || !odd.is_empty()
            || word(8) == Some(0)
        {
            return refuse("the file is truncated or damaged: its checksum does not match");
        }
        let mut body = &words[7..];
        if flags & HAS_NOTE != 0 {
            let numbers = body.split_last().and_then(|(length, rest)| {
                let note = usize::try_from(u64::from_le_bytes(*length) / 8).ok()?;
                rest.get(..rest.len().checked_sub(note)?)
            });
            body =
                numbers.map_or_else(|| refuse("the file is damaged: its note does not fit"), Ok)?;
        }
        Ok(Self { flags, fields: std::array::from_fn(|k| u64::from_le_bytes(words[k])), body })
    }

    pub fn is_complex(&self) -> bool {
        self.flags & IS_COMPLEX != 0
    }

    #[cfg(feature = "python")]
    pub fn has_flat_target(&self) -> bool {
        self.flags & FLAT_TARGET != 0
    }

    /// Real data opens as complex, but not the other way round.
    pub fn open<T: Scalar>(&self) -> Result<Accumulator<T>> {
        if self.flags & HAS_STATE == 0 {
            return Ok(Accumulator::new());
        }
        let parts = if self.is_complex() { 2 } else { 1 };
        if parts > T::PARTS {
            return refuse("it holds complex data");
        }
        let [columns, targets, rows, merges, observations, x_epsilon, y_epsilon] = self.fields;
        let (n, width) = (u128::from(columns), u128::from(columns) + u128::from(targets));
        let count = (n + 2).saturating_mul(width + 1).saturating_add(width);
        let copies = if self.flags & HAS_LIGHTENED == 0 { 1 } else { 2 };
        if count.saturating_mul((parts * copies) as u128) != self.body.len() as u128 {
            return refuse("the file is damaged: its length does not fit its header");
        }
        let (observations, epsilon) =
            (f64::from_bits(observations), [x_epsilon, y_epsilon].map(f64::from_bits));
        let read = |lightened: Option<State<T>>, body: &[[u8; 8]]| {
            let (mut shift, mut entries) =
                (zeros::<T>(width as usize)?, zeros((count - width) as usize)?);
            for (number, words) in
                shift.chunks_mut(1).chain(entries.chunks_mut(1)).zip(body.chunks(parts))
            {
                cast_slice_mut(number)
                    .iter_mut()
                    .zip(words)
                    .for_each(|(part, word)| *part = f64::from_le_bytes(*word));
            }
            let (columns, lightened) = (n as usize, lightened.map(Box::new));
            let factor = Mat::from_vec(entries, columns + 2, width as usize + 1);
            let state =
                State { factor, shift, columns, rows, observations, merges, epsilon, lightened };
            let is_triangle = (0..=columns)
                .all(|j| state.factor.col(j)[j + 1..].iter().all(|&entry| entry == T::ZERO));
            if !(state.is_finite()
                && is_triangle
                && observations >= 0.0
                && epsilon.iter().all(|e| (EPS..1.0).contains(e)))
            {
                return refuse("the file is damaged: it holds impossible numbers");
            }
            Ok(Some(state))
        };
        Ok(Accumulator { state: self.body.chunks(self.body.len() / copies).try_rfold(None, read)? })
    }
}

impl<T: Scalar> Accumulator<T> {
    /// Writes the state to `path`. Links are followed, and an ordinary file is replaced whole or not
    /// at all.
    ///
    /// # Errors
    /// If the file cannot be written.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        Ok(write_atomically(path.as_ref(), &self.to_bytes(false)?)?)
    }

    /// Reads what [`Self::save`] of this or an earlier release has written.
    ///
    /// # Errors
    /// If the file cannot be read, or is truncated, damaged or from a newer release.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Saved::parse(&fs::read(path)?)?.open()
    }

    pub(crate) fn to_bytes(&self, flat_target: bool) -> Result<Vec<u8>> {
        let lightened = self.state.as_ref().and_then(|state| state.lightened.as_deref());
        let version = if lightened.is_some() { VERSION } else { 1 };
        let flags = [
            (lightened.is_some(), HAS_LIGHTENED),
            (T::PARTS == 2, IS_COMPLEX),
            (self.state.is_some(), HAS_STATE),
            (flat_target, FLAT_TARGET),
        ];
        let flags: u32 =
            flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).sum();
        let fields = self.state.as_ref().map_or([0; 7], |state| {
            let [observations, x, y] =
                [state.observations, state.epsilon[0], state.epsilon[1]].map(f64::to_bits);
            [
                state.columns as u64,
                state.targets() as u64,
                state.rows,
                state.merges,
                observations,
                x,
                y,
            ]
        });
        let mut bytes = [
            &MAGIC[..],
            &version.to_le_bytes(),
            &flags.to_le_bytes(),
            fields.map(u64::to_le_bytes).as_flattened(),
        ]
        .concat();
        for numbers in self
            .state
            .iter()
            .chain(lightened)
            .flat_map(|state| [&state.shift[..], state.factor.data()])
        {
            reserve(&mut bytes, size_of_val(numbers) + 4)?;
            bytes.extend(cast_slice::<T, f64>(numbers).iter().flat_map(|part| part.to_le_bytes()));
        }
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        Ok(bytes)
    }
}

/// The file that opening `path` would reach or create.
fn behind_links(path: &Path) -> PathBuf {
    /// Opening has shown that the links end. This bounds a chain that changes meanwhile.
    const MOST_LINKS: usize = 64;
    let next = |path: &PathBuf| Some(path.parent()?.join(fs::read_link(path).ok()?));
    std::iter::successors(Some(path.to_owned()), next).take(MOST_LINKS).last().unwrap_or_default()
}

/// Writes beside an ordinary file, and renames once the bytes are on disk. A pipe or a device
/// cannot be replaced, and is written to.
pub(crate) fn write_atomically(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let permissions = match File::options().write(true).open(path) {
        Ok(mut old) if !old.metadata()?.is_file() => return old.write_all(bytes),
        Ok(old) => Some(old.metadata()?.permissions()),
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        Err(error) => return Err(error),
    };
    let path = behind_links(path);
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos();
    let draft = path.with_file_name(format!(
        ".poafd-{}-{now}-{}",
        std::process::id(),
        COUNT.fetch_add(1, Ordering::Relaxed)
    ));
    let mut file = File::create_new(&draft)?;
    let inherit = permissions.map_or(Ok(()), |permissions| file.set_permissions(permissions));
    let written = inherit.and_then(|()| file.write_all(bytes)).and_then(|()| file.sync_all());
    drop(file);
    written.and_then(|()| fs::rename(&draft, &path)).inspect_err(|_| drop(fs::remove_file(&draft)))
}
