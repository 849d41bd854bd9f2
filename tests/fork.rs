//! The child of a fork can open a store of its own, although it has none of its parent's threads.

#![allow(unsafe_code)]

use std::io::Read;
use std::panic::catch_unwind;

use duplet::Store;

/// Several stripes, so that every pool of the process is used.
fn put_and_read(store: &Store) {
    let object: Vec<u8> = (0..=250).cycle().take(5 << 20).collect();
    store.put("key", &object).unwrap();
    let mut read = Vec::new();
    store.object("key").unwrap().reader().read_to_end(&mut read).unwrap();
    assert!(read == object);
}

fn on_directories() {
    let (folder, layout) = (tempfile::tempdir().unwrap(), "simplex:2".parse().unwrap());
    put_and_read(&Store::create(folder.path().join("store"), &layout).unwrap());
}

#[cfg(feature = "object-store")]
fn on_buckets() {
    let memory = || std::sync::Arc::new(object_store::memory::InMemory::new());
    let nodes = ["a", "b", "c"].map(|name| duplet::Location::object_store(name, memory()));
    let options = duplet::Options::new().nodes(nodes);
    put_and_read(&options.create_on_nodes(&"simplex:2".parse().unwrap()).unwrap());
}

fn use_stores() {
    on_directories();
    #[cfg(feature = "object-store")]
    on_buckets();
}

#[test]
fn a_child_uses_stores_while_the_threads_of_its_parent_are_still_there() {
    use_stores();
    // SAFETY: the child relies on the allocator being usable after a fork, which the C libraries of
    // Linux and macOS see to. It never returns to the test harness.
    let child = unsafe { libc::fork() };
    if child == 0 {
        // SAFETY: this only asks for a signal, which ends a child that hangs.
        unsafe { libc::alarm(180) };
        let has_failed = catch_unwind(use_stores).is_err();
        // SAFETY: this ends the child, and runs nothing that its parent has registered.
        unsafe { libc::_exit(has_failed.into()) };
    }
    let mut status = 0;
    // SAFETY: `status` is a valid place to write to.
    assert_eq!(unsafe { libc::waitpid(child, &raw mut status, 0) }, child);
    assert_eq!(status, 0, "the child failed or hung");
    use_stores();
}
