//! The paper's theorems, against its own figures.

use duplet::{Bounds, ErrorKind, Fraction};

use crate::{assert_recovery_sets, layout};

/// Table 1 of Blackburn and Etzion: t from 1 down, s from 2 across. Decimals are cut or rounded.
const TABLE_1: &str = "
    2/3    4/7      8/15     16/31    32/63
    7/10   0.6124   0.57486  0.55549  0.54417
    5/7    0.62878  0.59057  0.56978  0.55693
    13/18  0.63758  0.5988   0.57713  0.56343
    8/11   0.64306  0.60385  0.58161  0.56736
    19/26  0.64681  0.60728  0.58462  0.57
    11/15  0.64953  0.60975  0.58679  0.57189
    25/34  0.6516   0.61161  0.58842  0.57331
    14/19  0.65322  0.61307  0.58969  0.57441
    31/42  0.65452  0.61424  0.59071  0.5753
    17/23  0.6556   0.61521  0.59155  0.57603
    37/50  0.6565   0.61601  0.59225  0.57663
    20/27  0.65726  0.61669  0.59284  0.57715";

fn bounds(parts: usize, cells: usize) -> Bounds {
    Bounds::new(parts, cells).unwrap()
}

fn equals(fraction: &Fraction, numerator: usize, denominator: usize) -> bool {
    let text = fraction.to_string();
    let (top, bottom) = text.split_once('/').unwrap();
    top.parse::<usize>().unwrap() * denominator == bottom.parse::<usize>().unwrap() * numerator
}

#[test]
fn table_1_is_reproduced() {
    assert_eq!(TABLE_1.split_whitespace().count(), 65);
    for (at, printed) in TABLE_1.split_whitespace().enumerate() {
        let (t, s) = (at / 5 + 1, at % 5 + 2);
        let lower = bounds(s * t, t).lower();
        match printed.parse::<f64>() {
            Ok(decimal) => assert!((lower.to_f64() - decimal).abs() < 1e-5, "s = {s}, t = {t}"),
            Err(_) => assert_eq!(lower.to_string(), printed),
        }
    }
    assert_eq!(bounds(78, 13).construction_nodes().len(), 37);
}

#[test]
fn closed_forms_hold_for_s_of_2_3_and_4() {
    for t in 2..=30 {
        assert!(equals(&bounds(2 * t, t).lower(), 3 * t + 1, 4 * t + 2));
        assert!(equals(&bounds(3 * t, t).lower(), (16 * t + 7) * t + 1, (24 * t + 15) * t + 3));
        let (top, bottom) = (((120 * t + 59) * t + 12) * t + 1, ((192 * t + 128) * t + 36) * t + 4);
        assert!(equals(&bounds(4 * t, t).lower(), top, bottom));
    }
}

#[test]
fn the_bounds_meet_for_s_up_to_2_and_for_one_cell() {
    for t in 1..=12 {
        for p in t + 1..=5 * t {
            let bounds = bounds(p, t);
            assert!(bounds.lower() <= bounds.upper() && bounds.upper() < bounds.limit());
            assert_eq!(bounds.lower() == bounds.upper(), t == 1 || p <= 2 * t, "p = {p}, t = {t}");
            assert_eq!(bounds.exact().is_some(), t == 1 || p <= 2 * t);
            assert!(t == 1 || bounds.finite_upper() == Some(bounds.upper()));
        }
    }
    assert_eq!(bounds(5, 5).upper().to_string(), "1/1");
}

#[test]
fn corollary_1_holds_once_corrected() {
    for (delta, tau, l) in [(1, 2, 3), (2, 3, 1), (5, 2, 4)] {
        let (t, upper) = (l * tau, bounds(l * (tau + delta), l * tau).finite_upper().unwrap());
        let with = |term| {
            equals(
                &upper,
                l * delta * delta + tau + term,
                2 * l * delta * delta + delta + tau + term,
            )
        };
        assert!(with(2 * delta * t) && !with(2 * l * t));
    }
}

#[test]
fn construction_4_beats_the_cited_bound() {
    for s in 3..=12 {
        let bounds = bounds(s * (s - 1), s - 1);
        assert!(equals(&bounds.fvy_lower().unwrap(), s, 2 * s - 1));
        assert!(bounds.fvy_lower().unwrap() < bounds.lower());
    }
    assert_eq!((bounds(2, 1).fvy_lower(), bounds(8, 2).fvy_lower()), (None, None));
}

#[test]
fn the_rate_tends_to_the_limit() {
    for (parts, cells) in [(3, 2), (5, 2), (4, 1)] {
        for scale in [4, 20, 100] {
            let bounds = bounds(parts * scale, cells * scale);
            let gap = bounds.limit().to_f64() - bounds.lower().to_f64();
            assert!(gap > 0.0 && gap <= 0.5 / (parts * scale) as f64);
        }
    }
}

#[test]
fn built_codes_have_the_counted_m_and_k() {
    let mut built = 0;
    for (parts, cells) in (2..=10).flat_map(|p| (1..p).map(move |t| (p, t))) {
        let bounds = bounds(parts, cells);
        if bounds.construction_nodes().parse().is_ok_and(|nodes: usize| nodes <= 600) {
            let layout = layout(&bounds.construction());
            assert_eq!(layout.nodes().to_string(), bounds.construction_nodes());
            assert_eq!(layout.availability().to_string(), bounds.construction_availability());
            assert_recovery_sets(&layout, 2);
            built += 1;
        }
    }
    assert!(built > 25, "only {built} codes were built");
}

#[test]
fn the_small_constructions_meet_the_upper_bound() {
    for t in 1..=20 {
        let layout = layout(&format!("small:{t}"));
        assert!(equals(&bounds(t + 1, t).upper(), layout.availability(), layout.nodes()));
        assert_eq!(layout.nodes(), if t % 2 == 1 { (3 * t + 3) / 2 } else { 3 * t + 3 });
        assert_recovery_sets(&layout, 2);
    }
}

#[test]
fn impossible_sizes_are_refused() {
    for (parts, cells) in [(0, 0), (3, 0), (2, 3), (4097, 2), (usize::MAX, usize::MAX)] {
        assert_eq!(Bounds::new(parts, cells).unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}
