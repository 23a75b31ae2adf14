//! Finds circles among the children of one module and that module's own code.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::imports::Import;
use super::source::ModulePath;

/// For each module, those that it imports and one place where it does.
type Graph<'a> = BTreeMap<ModulePath, BTreeMap<ModulePath, &'a str>>;

pub fn find(imports: &[Import]) -> Vec<String> {
    let mut families: BTreeMap<ModulePath, Graph> = BTreeMap::new();
    for Import { from, to, place } in imports {
        let depth = from.0.iter().zip(&to.0).take_while(|(one, other)| one == other).count();
        let family = families.entry(from.at_depth(depth)).or_default();
        let imported = family.entry(from.at_depth(depth + 1)).or_default();
        imported.entry(to.at_depth(depth + 1)).or_insert(place);
    }

    let mut faults = Vec::new();
    for graph in families.values() {
        let mut reported = BTreeSet::new();
        for start in graph.keys() {
            if !reported.contains(start)
                && let Some(cycle) = shortest_cycle(graph, start)
            {
                faults.push(describe(graph, &cycle));
                reported.extend(cycle);
            }
        }
    }
    faults
}

/// The modules on the way from `start` back to it, with `start` at both ends.
fn shortest_cycle<'a>(graph: &'a Graph, start: &'a ModulePath) -> Option<Vec<&'a ModulePath>> {
    let mut seen = BTreeSet::new();
    let mut routes = VecDeque::from([vec![start]]);
    while let Some(route) = routes.pop_front() {
        for next in graph.get(route[route.len() - 1]).into_iter().flat_map(BTreeMap::keys) {
            let longer = [&route[..], &[next]].concat();
            if next == start {
                return Some(longer);
            }
            if seen.insert(next) {
                routes.push_back(longer);
            }
        }
    }
    None
}

fn describe(graph: &Graph, cycle: &[&ModulePath]) -> String {
    let steps = cycle.windows(2).map(|step| {
        let [from, to] = [step[0], step[1]];
        format!("\n  {}: {from} imports {to}", graph[from][to])
    });
    format!("a cycle; move what is shared into a module of its own:{}", String::from_iter(steps))
}
