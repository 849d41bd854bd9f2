//! The client as its user meets it: ranges, lookups, and servers that misbehave.

use super::LAYOUTS;
use super::cluster::{Cluster, Fault, Link, on_one_thread};
use crate::ErrorKind;
use crate::pir::wire::Code;
use crate::pir::{Client, ClientOptions, Table};

fn simplex() -> Cluster {
    Cluster::random("simplex:3", 256, 3)
}

#[test]
fn any_range_reads_back_with_the_servers_in_any_order() {
    on_one_thread(|| {
        let mut random = fastrand::Rng::with_seed(5);
        for spec in LAYOUTS.into_iter().chain(["copies:2", "rs:2+3", "optimal:2,2"]) {
            let cluster = Cluster::random(spec, 384, 2);
            let mut link = Link::new(&cluster, &[]);
            random.shuffle(&mut link.nodes);
            let mut client = Client::connect(link, "key").unwrap();
            let size = client.size();
            let mut ranges = vec![0..size, 0..1, size - 1..size, 5..5, 128..256];
            ranges.extend((0..20).map(|_| {
                let start = random.u64(..size);
                start..size.min(start + random.u64(1..500))
            }));
            for range in ranges {
                let expected = &cluster.padded[range.start as usize..range.end as usize];
                assert_eq!(client.read(range.clone()).unwrap(), expected, "{spec} {range:?}");
            }
            assert_eq!(client.read(1..size + 1).unwrap_err().kind(), ErrorKind::InvalidInput);
        }
    });
}

#[test]
fn a_read_guarded_against_two_colluders_gives_the_wanted_part() {
    let cluster = simplex();
    let link = Link::new(&cluster, &[]);
    let mut client = ClientOptions::new().colluders(2).connect(link, "key").unwrap();
    assert_eq!(client.read(200..900).unwrap(), cluster.padded[200..900]);
}

#[test]
fn no_two_reads_send_the_same_query() {
    let cluster = simplex();
    let link = Link::new(&cluster, &[]);
    let sent = || {
        Client::connect(link.clone(), "key").unwrap().read(0..64).unwrap();
        link.seen.take()
    };
    assert!(sent().into_iter().zip(sent()).all(|(first, second)| first != second));
}

#[test]
fn a_read_goes_on_without_any_one_faulty_server() {
    use Fault::*;
    on_one_thread(|| {
        let cluster = simplex();
        for fault in
            [Dead, DiesInFlight, AnswersShort, AnswersNoise, DescribesAnother, ClaimsColumn(7)]
        {
            for node in 0..7 {
                let mut client =
                    Client::connect(Link::new(&cluster, &[(node, fault)]), "k").unwrap();
                assert_eq!(client.read(700..1100).unwrap(), cluster.padded[700..1100], "{fault:?}");
                assert!(client.detects_wrong_answers());
            }
        }
    });
}

#[test]
fn a_server_given_twice_gets_one_query_a_round() {
    let cluster = simplex();
    let mut link = Link::new(&cluster, &[]);
    link.nodes.push(3);
    Client::connect(link.clone(), "key").unwrap().read(0..64).unwrap();
    let nodes: Vec<usize> = link.seen.take().into_iter().map(|(node, _)| node).collect();
    assert_eq!(nodes, [0, 1, 2, 3, 4, 5, 6]);
}

#[test]
fn the_last_spare_set_is_given_up_unless_it_is_insisted_on() {
    let cluster = simplex();
    let link = || Link::new(&cluster, &[(0, Fault::Dead), (1, Fault::DiesInFlight)]);
    let mut client = Client::connect(link(), "key").unwrap();
    assert_eq!(client.read(64..128).unwrap(), cluster.padded[64..128]);
    assert!(!client.detects_wrong_answers());

    let mut strict = ClientOptions::new().spare_sets(1).connect(link(), "key").unwrap();
    let error = strict.read(64..128).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert_eq!(error.nodes(), ["server-0", "server-1"]);
    assert!(error.to_string().contains("5 of its 7 nodes answer"), "{error}");
}

#[test]
fn with_one_set_left_nothing_is_asked() {
    let cluster = Cluster::random("copies:2", 256, 1);
    let link = Link::new(&cluster, &[(1, Fault::Dead)]);
    let error = Client::connect(link.clone(), "key").unwrap().read(0..64).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert_eq!(link.seen.take(), []);
}

#[test]
fn options_that_the_layout_cannot_meet_are_refused() {
    let cluster = simplex();
    let options = ClientOptions::new;
    for options in [options().colluders(0), options().colluders(4), options().spare_sets(3)] {
        let error = options.connect(Link::new(&cluster, &[]), "key").unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
    }
}

#[test]
fn a_liar_fails_the_read_and_sees_no_reaction() {
    let cluster = simplex();
    let read = |options: ClientOptions, fault| {
        let link = Link::new(&cluster, &[(2, fault)]);
        let mut client = options.connect(link.clone(), "key").unwrap();
        let results = [client.read(100..900), client.read(0..64)];
        let seen = link.seen.take().into_iter().map(|(node, message)| (node, message.len()));
        (results, seen.collect::<Vec<_>>())
    };
    let (results, seen) = read(ClientOptions::new(), Fault::Lies(0));
    assert_eq!(results.map(|result| result.unwrap_err().kind()), [ErrorKind::Corrupt; 2]);
    assert_eq!(seen, read(ClientOptions::new(), Fault::None).1);

    let correcting = ClientOptions::new().spare_sets(2);
    let (results, seen) = read(correcting.clone(), Fault::Lies(0));
    assert_eq!(results.map(Result::unwrap), [&cluster.padded[100..900], &cluster.padded[..64]]);
    assert_eq!(seen, read(correcting, Fault::None).1);
}

#[test]
fn an_absurd_description_is_refused() {
    let spoilers: [fn(&mut Cluster); 4] = [
        |cluster| cluster.object.cell_bytes = 0,
        |cluster| cluster.object.cell_bytes = u32::MAX,
        |cluster| cluster.object.bytes = u64::MAX,
        |cluster| cluster.object.code = Code::Xor { spec: "x".into(), parts: 0, columns: vec![] },
    ];
    for spoil in spoilers {
        let mut cluster = simplex();
        spoil(&mut cluster);
        let error = Client::connect(Link::new(&cluster, &[]), "key").unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Corrupt);
    }
}

fn publish(spec: &str, table: &Table) -> Cluster {
    let mut cluster = Cluster::holding(spec, 1024, &table.bytes);
    cluster.object.table = Some(table.header);
    cluster
}

#[test]
fn every_key_of_a_table_is_found_and_no_other() {
    on_one_thread(|| {
        let entries: Vec<(String, String)> =
            (0..80).map(|number| (format!("key {number}"), "v".repeat(number % 23))).collect();
        let table = Table::new(entries.clone()).unwrap();
        assert!(table.bytes.len() > 2 * table.bucket_bytes());
        for spec in LAYOUTS {
            let cluster = publish(spec, &table);
            let mut client = Client::connect(Link::new(&cluster, &[]), "table").unwrap();
            for (key, value) in &entries {
                assert_eq!(client.lookup(key.as_bytes()).unwrap().unwrap(), value.as_bytes());
            }
            for absent in ["key 80", "key", ""] {
                assert_eq!(client.lookup(absent.as_bytes()).unwrap(), None);
            }
        }
    });
}

#[test]
fn empty_tables_and_buckets_larger_than_a_cell_work() {
    let large = vec![9; (16 << 10) - 1];
    for (entries, expected) in [(vec![], None), (vec![("k", &large)], Some(large.clone()))] {
        let cluster = publish("simplex:2", &Table::new(entries).unwrap());
        let mut client = Client::connect(Link::new(&cluster, &[]), "table").unwrap();
        assert_eq!(client.lookup(b"k").unwrap(), expected);
    }
}

#[test]
fn a_table_is_at_least_a_quarter_full() {
    let table = Table::new((0..5000).map(|number| (format!("{number:08}"), "12345678"))).unwrap();
    assert_eq!(table.bucket_bytes(), 512);
    assert!(table.bytes.len() < 4 * 5000 * 18, "{}", table.bytes.len());
}

#[test]
fn bad_lines_are_named() {
    let error = |text: &str| Table::from_lines(text).unwrap_err().to_string();
    assert_eq!(error("a\t1\n\nb\na\t2\n"), "line 4 gives \"a\" another value than line 1");
    assert_eq!(error("a\n\tvalue\n"), "line 2 has an empty key");
    assert!(error(&"x".repeat(16385)).starts_with("line 1 has 16385 bytes"));
    assert_eq!(Table::from_lines("a\t1\r\na\t1\n").unwrap().entries(), 1);
}

#[test]
fn a_plain_object_is_no_table() {
    let cluster = simplex();
    let error = Client::connect(Link::new(&cluster, &[]), "k").unwrap().lookup(b"a").unwrap_err();
    assert_eq!(error.remedy(), Some(&crate::Remedy::PublishTable), "{error}");
}
