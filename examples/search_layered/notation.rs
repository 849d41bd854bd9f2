//! Writes a code out: chooses the cells that are the parts, and gives the others as sums of them.

use crate::random::Rng;

use crate::weights::Group;

const ATTEMPTS: usize = 300;

/// The nodes, separated by bars. `None` if the checks are not independent.
///
/// A node's sums come before its parts. A shard keeps its checksums after the last cell, so one
/// request then reads the parts and their checksums.
pub fn write(groups: &[Group], nodes: usize, checks: usize, random: &mut Rng) -> Option<String> {
    // By node, each cell's column of the parity-check matrix.
    let mut columns = vec![Vec::new(); nodes];
    for (number, group) in groups.iter().enumerate() {
        for &(node, vector) in group {
            columns[node].push(1u128 << (checks + number) | u128::from(vector));
        }
    }
    let attempts = (0..ATTEMPTS).map(|_| systematic(&mut columns, groups.len() + checks, random));
    let code = attempts.collect::<Option<Vec<_>>>()?.into_iter().min_by_key(|code| {
        let parts = |cells: &Vec<Vec<usize>>| cells.iter().filter(|sum| sum.len() == 1).count();
        let unevenness: usize = code.iter().map(|cells| parts(cells).pow(2)).sum();
        (unevenness, code.iter().flatten().map(Vec::len).sum::<usize>())
    })?;
    if code.iter().flatten().any(Vec::is_empty) {
        return None;
    }
    let cell = |sum: &Vec<usize>| sum.iter().map(|x| format!("x{x}")).collect::<Vec<_>>().join("+");
    let node = |cells: &Vec<Vec<usize>>| cells.iter().map(cell).collect::<Vec<_>>().join(",");
    Some(code.iter().map(node).collect::<Vec<_>>().join(" | "))
}

/// By node and cell, the parts in it. The nodes take turns to make one more of their cells a sum.
fn systematic(
    columns: &mut [Vec<u128>],
    rank: usize,
    random: &mut Rng,
) -> Option<Vec<Vec<Vec<usize>>>> {
    columns.iter_mut().for_each(|cells| random.shuffle(cells));
    let mut order: Vec<usize> = (0..columns.len()).collect();
    random.shuffle(&mut order);
    // Each reduced column, and the sums whose columns add up to it.
    let mut basis: Vec<(u128, u128)> = Vec::new();
    let reduce = |basis: &[(u128, u128)], column: u128| {
        let step = |(left, used): (u128, u128), &(row, sums): &(u128, u128)| match left ^ row < left
        {
            true => (left ^ row, used ^ sums),
            false => (left, used),
        };
        basis.iter().fold((column, 0), step)
    };
    let (mut left, mut owners) = (columns.to_vec(), Vec::new());
    for _ in 0..columns[0].len() {
        for &node in &order {
            if let Some(at) = left[node].iter().position(|&x| reduce(&basis, x).0 != 0) {
                let (row, sums) = reduce(&basis, left[node].remove(at));
                basis.push((row, sums | 1 << basis.len()));
                owners.push(node);
            }
        }
    }
    if basis.len() != rank {
        return None;
    }
    let (mut sums, mut code) = (vec![Vec::new(); rank], vec![Vec::new(); columns.len()]);
    let parts = left.iter().enumerate().flat_map(|(node, it)| it.iter().map(move |&x| (node, x)));
    for ((node, column), part) in parts.zip(1..) {
        code[node].push(vec![part]);
        let used = reduce(&basis, column).1;
        (0..rank).filter(|sum| used >> sum & 1 == 1).for_each(|sum| sums[sum].push(part));
    }
    for (sum, node) in sums.into_iter().zip(owners) {
        code[node].insert(0, sum);
    }
    Some(code)
}
