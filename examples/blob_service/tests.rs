//! Repair-from-failure tests of the service. They use only duplet's public `testing` feature.

use std::io::Read;

use duplet::testing::{FailedCheck, Harm, SimHost, SimNode, simulate};
use duplet::{Options, ProblemKind, Store};

use crate::service::{Order, Result, Service};

/// Too large to ride in the catalog, so each has shards.
const OLD: &[u8] = &[1; 40_000];
const NEW: &[u8] = &[2; 50_000];

fn start(options: Options, layout: &str) -> Result<Service> {
    Ok(Service {
        store: options.open_or_create_on_nodes(&layout.parse()?)?,
        order: Order::BlobFirst,
    })
}

fn fetch(service: &Service, name: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    service.download(name)?.ok_or("no such name")?.reader().read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Crashes an overwrite at every step. The name must give the old file or the new, and the new once
/// the upload was acknowledged.
fn crash_an_upload(order: Order) -> std::result::Result<usize, FailedCheck> {
    simulate(1, |sim| {
        let disks = SimNode::many(3);
        start(Options::new().nodes(&disks), "simplex:2").unwrap().upload("file", OLD).unwrap();
        let service = |store: &Store| Service { store: store.clone(), order };
        sim.crash_at_each_step(
            &disks,
            Options::new(),
            |store| service(store).upload("file", NEW).is_ok(),
            |store, &was_acknowledged| {
                let bytes = fetch(&service(store), "file")?;
                assert!(bytes == NEW || (bytes == OLD && !was_acknowledged));
                Ok(())
            },
        )
    })
}

#[test]
fn an_upload_survives_a_crash_at_any_step() {
    assert!(crash_an_upload(Order::BlobFirst).unwrap() > 20);
}

#[test]
fn the_same_test_catches_a_manifest_that_is_written_before_its_blob() {
    let failed = crash_an_upload(Order::ManifestFirst).unwrap_err();
    println!("{failed}");
    assert!(failed.message.starts_with("no object has the key \"blobs/"));
}

#[test]
fn the_watchdog_mends_rot_and_a_blank_disk_and_leaves_an_unplugged_one() -> Result<()> {
    simulate(2, |_| {
        let disks = SimNode::many(7);
        let service = start(Options::new().nodes(&disks), "simplex:3")?;
        service.upload("file", OLD)?;
        let blob = service.download("file")?.ok_or("no such name")?;
        disks[0].wipe();
        disks[1].disconnect();
        Harm::object(blob.info().key()).unreadable().apply(&service.store, &disks[2..])?;
        assert!(fetch(&service, "file")? == OLD);

        let left: Vec<_> = service.watch()?.iter().map(|problem| problem.kind).collect();
        assert_eq!(left, [ProblemKind::NodeUnplugged]);
        disks[1].heal();
        assert_eq!(service.watch()?, []);

        // It is whole again, so it survives any three more losses.
        disks[4..].iter().for_each(SimNode::wipe);
        assert!(fetch(&service, "file")? == OLD);
        Ok(())
    })
}

#[test]
fn two_machines_that_see_different_disks_lose_no_upload() -> Result<()> {
    (0..10).try_for_each(|seed| {
        simulate(seed, |sim| {
            let (disks, mut services) = (SimNode::many(3), Vec::new());
            for unseen in [0, 2] {
                let host = SimHost::new();
                services.push((
                    start(Options::new().nodes(host.nodes(&disks)), "simplex:2")?,
                    host,
                    unseen,
                ));
            }
            sim.threads(2, |number| {
                let (service, host, unseen) = &services[number];
                host.disconnect(&disks[*unseen]);
                service.upload(&number.to_string(), [OLD, NEW][number])
            })
            .into_iter()
            .collect::<Result<()>>()?;

            let service = start(Options::new().nodes(&disks), "simplex:2")?;
            assert_eq!(service.watch()?, []);
            assert!(fetch(&service, "0")? == OLD && fetch(&service, "1")? == NEW);
            Ok(())
        })
    })
}

#[test]
fn a_change_whose_replies_are_lost_is_settled() -> Result<()> {
    simulate(3, |_| {
        let disks = SimNode::many(3);
        let service = start(Options::new().nodes(&disks), "simplex:2")?;
        service.upload("file", OLD)?;
        disks.iter().for_each(|disk| disk.lose_replies(1));
        service.remove("file")?;
        assert!(service.download("file")?.is_none());
        assert_eq!(service.store.list("blobs/", None).count(), 0);
        Ok(())
    })
}
