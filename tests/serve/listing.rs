//! Listings, against a model.

use std::collections::BTreeSet;

use duplet::{Batch, Condition, PutOptions, Store};

use crate::server::Server;
use crate::vault::Vault;

/// What S3 lists of `keys`: each key, or its folder.
fn model(keys: &BTreeSet<String>, prefix: &str, delimiter: &str) -> Vec<String> {
    let name = |rest: &str| match rest.find(delimiter).filter(|_| !delimiter.is_empty()) {
        Some(at) => format!("{prefix}{}", &rest[..at + delimiter.len()]),
        None => format!("{prefix}{rest}"),
    };
    let names: BTreeSet<_> =
        keys.iter().filter_map(|key| key.strip_prefix(prefix)).map(name).collect();
    names.into_iter().collect()
}

#[test]
fn every_listing_pages_through_the_same_names() {
    let (vault, mut random) = (Vault::fvy(), fastrand::Rng::with_seed(7));
    let mut word = |most| {
        String::from_iter(
            (0..random.usize(1..=most)).map(|_| random.choice(['a', 'b', '/', '-']).unwrap()),
        )
    };
    let keys: BTreeSet<String> = (0..60).map(|_| word(5)).collect();
    let (store, mut batch) = (Store::open(vault.path("v")).unwrap(), Batch::new());
    for key in
        keys.iter().map(|key| format!("box/{key}")).chain(["box-2/a".into(), "box0/a".into()])
    {
        batch.put(
            key,
            store.writer(PutOptions::new()).unwrap().finish().unwrap(),
            Condition::Always,
        );
    }
    store.commit(batch).unwrap();
    let server = Server::start(&vault, "");
    for key in &keys {
        server.start_upload(&format!("/box/{key}"));
    }
    let listings = [
        ("max-keys", "marker", "NextMarker"),
        ("list-type=2&max-keys", "continuation-token", "NextContinuationToken"),
        ("versions&max-keys", "key-marker", "NextKeyMarker"),
        ("uploads&max-uploads", "key-marker", "NextKeyMarker"),
    ];
    for (prefix, delimiter) in
        [("", ""), ("", "/"), ("a", "/"), ("b/", "/"), ("", "a-"), ("zz", "")]
    {
        for (size, marker, next) in listings {
            let (mut names, mut after) = (Vec::new(), Some(String::new()));
            while let Some(start) = after {
                let page = server.get(&format!(
                    "/box?{size}=4&prefix={prefix}&delimiter={delimiter}&{marker}={start}"
                ));
                let folders = page
                    .texts("CommonPrefixes")
                    .into_iter()
                    .map(|it| it.replace("<Prefix>", "").replace("</Prefix>", ""));
                let found = BTreeSet::from_iter(page.texts("Key").into_iter().chain(folders));
                after = page.texts(next).pop();
                assert_eq!(page.is(200).texts("IsTruncated"), [after.is_some().to_string()]);
                assert!(found.len() == 4 || after.is_none());
                names.extend(found);
            }
            assert_eq!(
                names,
                model(&keys, prefix, delimiter),
                "{size} of {prefix:?} by {delimiter:?}"
            );
        }
    }
}

#[test]
fn names_stay_text_in_xml() {
    let vault = Vault::fvy();
    let server = Server::start(&vault, "");
    server.put("/box/<a>&\r\u{1}+ é/", "");
    assert_eq!(server.get("/box").texts("Key"), ["&lt;a&gt;&amp;&#xD;&#x1;+ é/"]);
    assert_eq!(
        server.get("/box?list-type=2&encoding-type=url").texts("Key"),
        ["%3Ca%3E%26%0D%01%2B%20%C3%A9/"]
    );
    server.get("/box?list-type=2&continuation-token=!").fails(400, "InvalidArgument");
    server.get("/box?max-keys=-1").fails(400, "InvalidArgument");
}
