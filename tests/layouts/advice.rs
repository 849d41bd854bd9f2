//! The ranking behind `duplet plan`.

use duplet::{Advice, ErrorKind, Preference};

use crate::layout;

const PREFERENCES: [Preference; 3] = [Preference::Reads, Preference::Balanced, Preference::Space];

#[test]
fn each_preference_takes_its_kind_of_code_where_there_is_one() {
    let names = |advice: duplet::Result<Advice>| {
        let advice = advice.unwrap();
        PREFERENCES.map(|preference| advice.choice(preference).layout.to_string()).join(" ")
    };
    assert_eq!(names(Advice::for_nodes(12, None)), "simplex:3 layered:12,3 rs:9+3");
    assert_eq!(names(Advice::for_nodes(8, Some(2))), "direct:5,3 layered:8,2 rs:6+2");
    assert_eq!(names(Advice::for_nodes(3, Some(2))), "copies:3 copies:3 copies:3");
    assert_eq!(names(Advice::for_nodes(12, Some(5))), "direct:11,6 direct:11,6 rs:7+5");
    let unequal = Advice::for_sizes(&[900, 900, 900, 900, 900, 900, 900, 1], Some(3));
    assert_eq!(names(unequal), "simplex:3 layered:7,3 rs:4+3");
}

#[test]
fn every_choice_fits_and_survives_what_was_asked() {
    for nodes in (1..=17).chain([40, 256]) {
        for survive in [0, 1, 2, 3, 5, 7, 8, 12, 255].into_iter().filter(|&survive| survive < nodes)
        {
            let advice = Advice::for_nodes(nodes, Some(survive)).unwrap();
            for choice in advice.choices() {
                assert!(choice.layout.nodes() <= nodes && choice.layout.survives() >= survive);
                assert!(choice.survives_writing < nodes.div_ceil(2));
            }
            let overheads = PREFERENCES.map(|preference| {
                let layout = advice.clone().prefer(preference).recommended().clone();
                assert!(layout.nodes() <= nodes && layout.survives() >= survive);
                assert_eq!(layout, advice.choice(preference).layout);
                layout.overhead()
            });
            assert!(overheads.iter().rev().is_sorted(), "{nodes} nodes, {survive} lost");
            let first = advice.recommended();
            assert!(
                first.is_xor() && first.is_direct() && first.overhead() <= (survive + 1) as f64
            );
            if survive < 8 {
                let direct = layout(&format!("direct:{nodes},{}", survive + 1));
                assert_eq!(first.overhead(), direct.overhead(), "{nodes} nodes, {survive} lost");
            }
        }
    }
}

#[test]
fn the_default_aim_grows_with_the_nodes() {
    let advise = |nodes| Advice::for_nodes(nodes, None).unwrap();
    assert_eq!(
        [1, 2, 3, 4, 5, 6, 7, 16].map(|x| advise(x).recommended().survives()),
        [0, 1, 1, 2, 2, 2, 3, 3]
    );
    let names = [1, 2, 3, 4, 7].map(|nodes| advise(nodes).recommended().to_string());
    assert_eq!(names, ["copies:1", "copies:2", "simplex:2", "fvy", "simplex:3"]);
}

#[test]
fn writing_needs_a_quorum_and_a_pack_with_a_loss_to_spare() {
    let writing = |nodes, spec| {
        let advice = Advice::for_nodes(nodes, None).unwrap();
        advice
            .choices()
            .iter()
            .find(|choice| choice.layout == layout(spec))
            .unwrap()
            .survives_writing
    };
    assert_eq!([writing(2, "copies:2"), writing(3, "simplex:2"), writing(4, "fvy")], [0, 1, 1]);
    assert_eq!(
        [writing(7, "simplex:3"), writing(7, "copies:4"), writing(9, "simplex:3")],
        [2, 3, 4]
    );
}

#[test]
fn a_tiny_node_makes_a_narrower_code_the_best() {
    let advice = Advice::for_sizes(&[700, 700, 700, 700, 1], Some(2)).unwrap();
    assert_eq!(advice.recommended(), &layout("fvy"));
    assert_eq!(advice.choices()[0].usable_bytes, Some(1200));
}

#[test]
fn usable_bytes_are_what_filling_the_emptiest_nodes_reaches() {
    let mut random = fastrand::Rng::with_seed(5);
    for _ in 0..200 {
        let copies = random.usize(1..6);
        let sizes: Vec<u64> = (0..random.usize(..9)).map(|_| random.u64(..8).pow(2)).collect();
        let (mut free, mut packs) = (sizes.clone(), 0);
        while free.iter().filter(|&&bytes| bytes > 0).count() >= copies {
            free.sort_by(|a, b| b.cmp(a));
            free[..copies].iter_mut().for_each(|bytes| *bytes -= 1);
            packs += 1;
        }
        assert_eq!(layout(&format!("copies:{copies}")).usable_bytes(&sizes), packs, "{sizes:?}");
    }
    assert_eq!(layout("simplex:3").usable_bytes(&[u64::MAX; 7]), u64::MAX);
}

#[test]
fn impossible_requests_are_refused() {
    for (nodes, survive) in
        [(0, None), (257, None), (usize::MAX, None), (3, Some(3)), (3, Some(usize::MAX))]
    {
        assert_eq!(Advice::for_nodes(nodes, survive).unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}
