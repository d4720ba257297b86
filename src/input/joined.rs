//! Two views or the columns of a frame side by side, or the transpose of that, read as one stored matrix.

use faer::MatMut;
use faer::reborrow::ReborrowMut;

use super::apart::Apart;
use super::view::View;
use crate::base::{Result, Scalar};
use crate::kernels::Columns;

#[derive(Clone, Copy)]
pub(crate) struct Joined<'a, T> {
    parts: Parts<'a, T>,
    is_turned: bool,
}

#[derive(Clone, Copy)]
enum Parts<'a, T> {
    Views(&'a [View<'a, T>; 2]),
    Columns(Apart<'a>),
}

impl<'a, T: Scalar> Joined<'a, T> {
    pub(super) fn new(parts: &'a [View<'a, T>; 2]) -> Self {
        Self { parts: Parts::Views(parts), is_turned: false }
    }

    pub(super) fn of_columns(columns: Apart<'a>) -> Self {
        Self { parts: Parts::Columns(columns), is_turned: false }
    }

    pub(super) fn transpose(self) -> Self {
        Self { is_turned: !self.is_turned, ..self }
    }

    pub(super) fn parts(self) -> Option<&'a [View<'a, T>; 2]> {
        if let (Parts::Views(parts), false) = (self.parts, self.is_turned) {
            Some(parts)
        } else {
            None
        }
    }

    pub(super) fn columns(self) -> Option<Apart<'a>> {
        if let (Parts::Columns(all), false) = (self.parts, self.is_turned) {
            Some(all)
        } else {
            None
        }
    }

    pub(super) fn is_by_rows(self) -> bool {
        matches!(self.parts, Parts::Views(parts) if parts[0].is_by_rows()) != self.is_turned
    }

    pub(super) fn read(
        self,
        first_row: usize,
        cols: &Columns<'_>,
        mut out: MatMut<'_, T>,
    ) -> Result<()> {
        if self.is_turned {
            let across = Columns::Run(first_row..first_row + out.nrows());
            let (upright, mut out) = (self.transpose(), out.transpose_mut());
            return match cols {
                Columns::Run(run) => upright.read(run.start, &across, out),
                Columns::Picked(picked) => (picked.iter().enumerate()).try_for_each(|(k, &i)| {
                    upright.read(i, &across, out.rb_mut().subrows_mut(k, 1))
                }),
            };
        }
        let [first, second] = match self.parts {
            Parts::Views(parts) => parts,
            Parts::Columns(columns) => {
                columns.read(first_row, cols, out);
                return Ok(());
            }
        };
        match cols {
            Columns::Run(run) => {
                let [start, end] = [run.start, run.end].map(|j| j.min(first.cols));
                let (left, right) = out.split_at_col_mut(end - start);
                first.subcols(start..end).read(first_row, left)?;
                second.subcols(run.start - start..run.end - end).read(first_row, right)
            }
            Columns::Picked(picked) => {
                let mut at = 0;
                for run in picked.chunk_by(|&a, &b| a.max(b) < first.cols) {
                    let part = match run[0].checked_sub(first.cols) {
                        Some(j) => second.subcols(j..j + 1),
                        None => first.pick(run),
                    };
                    part.read(first_row, out.rb_mut().subcols_mut(at, run.len()))?;
                    at += run.len();
                }
                Ok(())
            }
        }
    }
}
