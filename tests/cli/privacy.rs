//! The warning for a private file that goes into a store which others can read.

use std::os::unix::fs::MetadataExt;

use crate::vault::Vault;

fn warnings(vault: &Vault, script: &str) -> usize {
    vault.shell(script).exits(0).errors().matches("is private").count()
}

#[test]
fn a_private_file_in_an_open_store_is_warned_of_once() {
    let vault = Vault::fvy();
    ["t/a", "t/b", "t/sub/c"].iter().for_each(|name| vault.write(name, name));
    vault.shell("chmod 755 . d? t t/sub && chmod 644 t/? t/sub/c").exits(0);
    // Where the temporary directory is itself private, so is every store in it.
    let is_open = vault.path("").ancestors().all(|it| it.metadata().unwrap().mode() & 1 != 0);
    let (one, tree) = ("duplet put -q v k t/a", "duplet put -q -r v t t --force");
    assert_eq!(warnings(&vault, &format!("{one} && {tree} && echo | duplet put v k -")), 0);

    let hidden = format!("chmod 700 t/sub && {tree} && duplet put v k t/sub/c && chmod 755 t/sub");
    assert_eq!(warnings(&vault, &hidden), 2 * usize::from(is_open));
    for script in [one, tree, "duplet put v k - < t/a"] {
        assert_eq!(warnings(&vault, &format!("chmod 600 t/? && {script}")), usize::from(is_open));
    }

    assert_eq!(warnings(&vault, &format!("chmod 700 . && {tree} && chmod 755 .")), 0);
    assert_eq!(warnings(&vault, &format!("chmod go= d0 d1 d2 && {one}")), usize::from(is_open));
    assert_eq!(warnings(&vault, &format!("chmod go= d3 && {one} && {tree}")), 0);
}
