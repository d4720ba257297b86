//! Student's and Fisher's distributions. The crates that have them bring a linear algebra library of their own.

use libm::lgamma;

use crate::base::EPS;

/// The chance of a `t` this far from zero, or further. A complex `t` has noise in both its parts.
pub(crate) fn p_value(t: f64, freedom: f64, is_complex: bool) -> f64 {
    let (square, a) = (t * t / freedom, freedom / 2.0);
    if is_complex {
        return (-freedom * square.ln_1p()).exp();
    }
    if !square.is_finite() {
        return if square.is_nan() { f64::NAN } else { 0.0 };
    }
    // `ln Γ(a + ½) - ln Γ(a)` cancels for a large `a`, where Stirling's series is exact to rounding.
    let ratio = match a < 200.0 {
        true => lgamma(a + 0.5) - lgamma(a),
        false => 0.5 * a.ln() - (0.125 - (1.0 / 192.0 - 1.0 / (640.0 * a * a)) / (a * a)) / a,
    };
    let (x, rest) = (1.0 / (1.0 + square), square / (1.0 + square));
    let front = (ratio - a * square.ln_1p()).exp() * (rest / std::f64::consts::PI).sqrt();
    match rest > 1.5 / (a + 2.5) {
        true => front * fraction(a, 0.5, x) / a,
        false => 1.0 - 2.0 * front * fraction(0.5, a, rest),
    }
}

/// The `t` within which this share of the distribution lies, by bisection on the bits of a number.
pub(crate) fn critical_value(level: f64, freedom: f64) -> f64 {
    let (mut below, mut above) = (0, f64::MAX.to_bits());
    while above - below > 1 {
        let middle = below + (above - below) / 2;
        let is_short = p_value(f64::from_bits(middle), freedom, false) > 1.0 - level;
        (below, above) = if is_short { (middle, above) } else { (below, middle) };
    }
    f64::from_bits(above)
}

/// The chance of an `f` this large or larger, with these degrees of freedom.
pub(crate) fn fisher_tail(f: f64, numerator: f64, denominator: f64) -> f64 {
    let (odds, a, b) = (f * numerator / denominator, denominator / 2.0, numerator / 2.0);
    if !odds.is_finite() {
        return if odds.is_nan() { f64::NAN } else { 0.0 };
    }
    // `ln Γ(a + b) - ln Γ(a)`, by Stirling's series where the difference would cancel.
    let series = |z: f64| (1.0 / 12.0 - (1.0 / 360.0 - 1.0 / (1260.0 * z * z)) / (z * z)) / z;
    let ratio = match a < 200.0 {
        true => lgamma(a + b) - lgamma(a),
        false => (a - 0.5) * (b / a).ln_1p() + b * ((a + b).ln() - 1.0) + series(a + b) - series(a),
    };
    let (x, rest) = (1.0 / (1.0 + odds), odds / (1.0 + odds));
    let front = (ratio - lgamma(b) - a * odds.ln_1p() + b * rest.ln()).exp();
    match rest > (b + 1.0) / (a + b + 2.0) {
        true => front * fraction(a, b, x) / a,
        false => 1.0 - front * fraction(b, a, rest) / b,
    }
}

/// The continued fraction of the incomplete beta function (DLMF 8.17.22), by Lentz's method.
fn fraction(a: f64, b: f64, x: f64) -> f64 {
    const MOST_TERMS: usize = 1 << 16;
    let (mut value, mut above, mut below) = (1.0, f64::INFINITY, 1.0);
    for index in 1..MOST_TERMS {
        let (k, span) = ((index / 2) as f64, a + index as f64);
        let term = x / (span * (span - 1.0))
            * if index % 2 == 0 { k * (b - k) } else { -(a + k) * (a + b + k) };
        (above, below) = (1.0 + term / above, 1.0 / (1.0 + term * below));
        value *= above * below;
        if index % 2 == 1 && (above * below - 1.0).abs() <= EPS {
            break;
        }
    }
    value
}
