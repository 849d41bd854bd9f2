//! Gives renamed files, and the further names of hard-linked ones, the bytes that the store has.
//!
//! Invariant: a file takes an object's bytes only if the object was read from that very inode since
//! its last change, or the two were compared; and only in that version of the object.

use std::collections::HashMap;
use std::rc::Rc;

use super::edits::{Counted, Edit};
use super::file::{Item, Opened};
use super::run::Run;
use super::upload::Uploader;
use super::waiting::{LaterName, Shape, WaitingFile};
use crate::tree::metadata::Metadata;
use crate::tree::source::look_up;
use crate::{Info, Result, Version};

/// How many objects of one shape are compared with a file, for each [`Hint`].
const MOST_TRIED: usize = 2;

/// What else a file may have in common with the object that it was, likeliest first.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Hint<'a> {
    Inode(u64),
    Name(&'a str),
    Nothing,
}

fn hints(key: &str, inode: Option<u64>) -> impl Iterator<Item = Hint<'_>> {
    let name = key.rsplit('/').next().unwrap_or(key);
    inode.map(Hint::Inode).into_iter().chain([Hint::Name(name), Hint::Nothing])
}

/// Copies the objects of the files that were renamed, and then stores the other `files`.
pub fn follow_renames(run: &Run, uploader: &Uploader, files: Vec<WaitingFile>) -> Result<()> {
    let (mut copies, mut others) = (Vec::new(), Vec::new());
    let candidates = find_candidates(run, &files)?;
    for (WaitingFile { item, .. }, candidates) in files.into_iter().zip(candidates) {
        run.tally.go_on()?;
        if candidates.is_empty() {
            others.push(item);
        } else if let Some(opened) = Opened::new(item, &run.tally) {
            match copy_of_one(run, &opened, &candidates) {
                Some(copy) => copies.push(copy),
                None => others.push(opened.item),
            }
        }
    }
    for copy in sources_first(copies) {
        uploader.edit(copy);
    }
    uploader.commit_edits();
    others.into_iter().for_each(|item| uploader.store(item));
    Ok(())
}

/// For each file, the keys and versions of the objects that may have its bytes.
fn find_candidates(run: &Run, files: &[WaitingFile]) -> Result<Vec<Vec<Rc<Candidate>>>> {
    fn wants(file: &WaitingFile) -> impl Iterator<Item = (Shape, Hint<'_>)> {
        hints(&file.item.found.key, Some(file.inode)).filter_map(|hint| Some((file.shape?, hint)))
    }
    let mut slots = HashMap::new();
    for want in files.iter().flat_map(wants) {
        let next = slots.len();
        slots.entry(want).or_insert(next);
    }
    let mut found: Vec<Vec<Rc<Candidate>>> = vec![Vec::new(); slots.len()];
    for info in run.store.list(run.scope.prefix.folder(), None) {
        let info = info?;
        // A copy is pinned if its source is.
        let Some(shape) = Shape::of_object(&info).filter(|_| info.is_pinned() == run.save.pinned)
        else {
            continue;
        };
        if !slots.contains_key(&(shape, Hint::Nothing)) {
            continue;
        }
        let candidate = Rc::new(Candidate { key: info.key().to_owned(), version: info.version() });
        let inode = Metadata::of(&info).and_then(|it| it.inode).map(|inode| inode.number);
        for hint in hints(info.key(), inode) {
            let slots: &HashMap<(Shape, Hint<'_>), usize> = &slots;
            if let Some(&slot) = slots.get(&(shape, hint))
                && found[slot].len() < MOST_TRIED
            {
                found[slot].push(candidate.clone());
            }
        }
    }
    let of_file = |file| {
        let mut all: Vec<Rc<Candidate>> = Vec::new();
        for candidate in wants(file).flat_map(|want| &found[slots[&want]]) {
            if candidate.key != file.item.found.key && !all.contains(candidate) {
                all.push(candidate.clone());
            }
        }
        all
    };
    Ok(files.iter().map(of_file).collect())
}

#[derive(PartialEq)]
struct Candidate {
    key: String,
    version: Version,
}

/// The copy of the first candidate that has the file's bytes, in the form that was asked for.
fn copy_of_one(run: &Run, opened: &Opened, candidates: &[Rc<Candidate>]) -> Option<Edit> {
    let description = opened.describe();
    let source = candidates.iter().find_map(|candidate| {
        let object = run.store.object(&candidate.key).ok()?;
        let info = object.info();
        let is_usable = info.version() == candidate.version
            && run.save.layout.as_ref().is_none_or(|layout| *layout == object.layout());
        let is_this_file = || {
            let inode = Metadata::of(info).and_then(|stored| stored.inode);
            Shape::of_object(info) == Shape::of_file(&opened.stat)
                && inode.is_some_and(|inode| inode.identifies(&opened.stat))
                && !run.save.checksum
                && !run.is_unreadable(info.key())
        };
        (is_usable && (is_this_file() || opened.is_same_as(&object, &run.tally)))
            .then(|| info.clone())
    })?;
    run.tally.advance(source.size());
    Some(Edit::new(&source, opened.item.clone(), description, Counted::Reused, &run.tally))
}

/// Orders copies so that a key is copied before another is copied onto it. Where renames form a ring,
/// one of them must find its source replaced, and that file is then stored anew.
fn sources_first(copies: Vec<Edit>) -> Vec<Edit> {
    let mut readers: HashMap<&str, Vec<usize>> = HashMap::new();
    for (number, copy) in copies.iter().enumerate() {
        readers.entry(copy.source()).or_default().push(number);
    }
    // A search in depth, without recursion, since a chain of renames may be of any length.
    let (mut places, mut placed) = (vec![None; copies.len()], 0usize);
    let mut stack: Vec<usize> = (0..copies.len()).rev().collect();
    while let Some(number) = stack.pop() {
        if let Some(earlier) = readers.remove(copies[number].key()) {
            stack.push(number);
            stack.extend(earlier);
        } else if places[number].is_none() {
            places[number] = Some(placed);
            placed += 1;
        }
    }
    let mut ordered: Vec<_> = places.into_iter().zip(copies).collect();
    ordered.sort_unstable_by_key(|(place, _)| *place);
    ordered.into_iter().map(|(_, copy)| copy).collect()
}

/// Makes each name a copy of its file's first name, which is committed by now if it could be stored.
pub fn link_names(run: &Run, uploader: &Uploader, names: Vec<LaterName>) -> Result<()> {
    for LaterName { item, seems_unchanged } in names {
        run.tally.go_on()?;
        let counted = if seems_unchanged { Counted::Unchanged } else { Counted::Reused };
        if run.save.dry_run {
            uploader.pretend(&item, counted);
            continue;
        }
        let first = look_up(run.store, item.earlier_name().unwrap_or_default())?;
        let Some(opened) = Opened::new(item, &run.tally) else { continue };
        match first.filter(|first| is_same_file(first, &opened.item, &opened.stat)) {
            Some(first) => {
                run.tally.advance(first.size());
                let description = opened.describe();
                uploader.edit(Edit::new(&first, opened.item, description, counted, &run.tally));
            }
            None => uploader.store(opened.item),
        }
    }
    Ok(())
}

fn is_same_file(first: &Info, item: &Item, stat: &std::fs::Metadata) -> bool {
    let stored = Metadata::of(first).and_then(|stored| stored.hard_link);
    stored.is_some() && stored == item.hard_link(stat) && first.size() == stat.len()
}
