//! Searches, against inner products in the clear.

mod common;

use std::ops::ControlFlow;

use common::{assert_says, seeds, uniform};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;
use vulkhe_program::similarity::{Answer, Index, Query, Search, SearchPlan, Searcher, Wanted, encrypt_rows};
use vulkhe_program::{Client, Device, Encryptor, Error, Interface, Options, Tensor};

struct Parties {
    client: Client,
    searcher: Searcher,
    index: Index,
    folder: TempDir,
}

impl Parties {
    fn new(search: Search) -> Self {
        let (mut file, folder) = (Vec::new(), tempfile::tempdir().unwrap());
        search.insecure_degree(256).plan().unwrap().write_to(&mut file).unwrap();
        let client = Client::new(&Interface::read_from(&file[..]).unwrap().allow_insecure()).unwrap();
        let searcher =
            Searcher::with_options(&client.evaluation_keys().unwrap(), &Options::new().device(Device::Cpu));
        Self {
            index: Index::create(folder.path(), client.interface()).unwrap(),
            searcher: searcher.unwrap(),
            client,
            folder,
        }
    }

    /// In shards, and through the files of the query and the answer.
    fn ask(&self, vector: &[f64], wanted: Wanted, shards: u32) -> Answer {
        let (interface, mut file) = (self.client.interface(), Vec::new());
        Query::new(&self.client, vector, wanted).unwrap().write_to(&mut file).unwrap();
        let (query, index) =
            (Query::read_from(interface, &file[..]).unwrap(), Index::open(self.folder.path()).unwrap());
        let part = |shard| {
            self.searcher
                .search_shard(&index, &query, (shard, shards), |_| ControlFlow::Continue(()))
                .unwrap()
        };
        file.clear();
        Answer::join(&(0..shards).rev().map(part).collect::<Vec<_>>()).unwrap().write_to(&mut file).unwrap();
        Answer::read_from(interface, &file[..]).unwrap()
    }

    /// In three parts: clear ones, or else from the client, from a sender, and through a file.
    fn fill(&self, rows: &[Vec<f64>], payloads: &[u64], is_clear: bool) {
        let sender = Encryptor::new(self.client.interface(), &self.client.public_key().unwrap()).unwrap();
        let (each, ends) = (payloads.len() / rows.len(), [0, rows.len() / 2, rows.len() - 1, rows.len()]);
        for (part, span) in ends.windows(2).enumerate() {
            let vectors =
                Tensor::new(&[span[1] - span[0], rows[0].len()], rows[span[0]..span[1]].concat()).unwrap();
            let (payloads, mut file) = (&payloads[span[0] * each..span[1] * each], Vec::new());
            let numbers = match part {
                _ if is_clear => self.index.add_clear(&vectors, payloads),
                0 => self.index.add(&self.client, &vectors, payloads),
                1 => self.index.add(&sender, &vectors, payloads),
                _ => encrypt_rows(&sender, span[0] as u64, &vectors, payloads, &mut file)
                    .and_then(|()| self.index.add_encrypted(&file[..])),
            };
            assert_eq!(numbers.unwrap(), span[0] as u64..span[1] as u64);
        }
    }
}

fn dot(left: &[f64], right: &[f64]) -> f64 {
    left.iter().zip(right).map(|(a, b)| a * b).sum()
}

fn vector(random: &mut ChaCha8Rng, dimension: usize, length: f64) -> Vec<f64> {
    let own = uniform(random.random(), &[dimension], -1.0, 1.0).into_values();
    own.iter().map(|value| length * value / dot(&own, &own).sqrt()).collect()
}

#[test]
fn scores_of_any_dimension_and_size_keep_the_tolerance() {
    for (seed, (dimension, count, length)) in
        [(1, 3, 1.0), (2, 129, 1e-3), (7, 300, 250.0), (100, 200, 1.0), (128, 70, 3.0)]
            .into_iter()
            .enumerate()
    {
        let (mut random, tolerance) = (ChaCha8Rng::seed_from_u64(seed as u64), 1e-4 * length * length);
        let parties = Parties::new(Search::new(dimension, 1000).length(length).tolerance(tolerance));
        let rows: Vec<_> = (0..count).map(|_| vector(&mut random, dimension, length)).collect();
        parties.fill(&rows, &[], seed % 2 == 0);
        assert_eq!(parties.index.remove(&[1, 1]).unwrap(), 1);
        let scores = parties.ask(&rows[0], Wanted::Scores, 2).scores(&parties.client).unwrap();
        assert!(scores.rows.iter().copied().eq((0..count).filter(|&row| row != 1)));
        for (&row, found) in scores.rows.iter().zip(scores.values) {
            assert!(
                (found - dot(&rows[row as usize], &rows[0])).abs() <= tolerance,
                "{dimension}, row {row}"
            );
        }
    }
}

#[test]
fn counts_and_matches_are_exact_beyond_the_gap() {
    for seed in seeds(0..12) {
        let mut random = ChaCha8Rng::seed_from_u64(seed as u64);
        let (dimension, threshold) = ([2, 3, 16, 37][seed % 4], [0.8, -0.3, 0.0, 0.5, 0.93][seed % 5]);
        let (each, limit) = [(7, 512), (0, 1), (1, u64::MAX), (2, 1000)][seed / 2 % 4];
        let parties = Parties::new(Search::new(dimension, 2000).threshold(threshold).payloads(each, limit));
        let (query, count, mut rows) =
            (vector(&mut random, dimension, 1.0), random.random_range(3..700), Vec::new());
        while rows.len() < count {
            let is_match = random.random_range(0..count) < 8;
            let row =
                if is_match && threshold > 0.4 { query.clone() } else { vector(&mut random, dimension, 1.0) };
            let row = std::iter::successors(Some(row), |_| Some(vector(&mut random, dimension, 1.0)))
                .find(|own| (dot(own, &query) - threshold) * if is_match { 1.0 } else { -1.0 } > 0.05);
            rows.extend(row);
        }
        let payloads: Vec<u64> = (0..count * each)
            .map(|_| [0, limit - 1, random.random_range(0..limit)][random.random_range(0..3)])
            .collect();
        parties.fill(&rows, &payloads, seed % 3 == 0);
        let mut expected: Vec<u64> =
            (0..count as u64).filter(|&row| dot(&rows[row as usize], &query) > threshold).collect();
        parties.index.remove(&expected.split_off(expected.len().saturating_sub(2))).unwrap();
        let shards = 1 + seed as u32 % 3;
        assert_eq!(
            parties.ask(&query, Wanted::Count, shards).count(&parties.client).unwrap(),
            expected.len() as u64,
            "seed {seed}"
        );
        let found = parties.ask(&query, Wanted::Matches, shards).matches(&parties.client).unwrap();
        let carried: Vec<u64> =
            expected.iter().flat_map(|&row| &payloads[row as usize * each..][..each]).copied().collect();
        assert_eq!((found.rows, found.payloads), (expected, carried), "seed {seed}");
    }
}

#[test]
fn a_score_within_the_gap_is_right_or_reported() {
    let (parties, mut reported) = (Parties::new(Search::new(1, 1000).threshold(0.5).payloads(1, 512)), 0);
    parties.index.add(&parties.client, &[[1.0], [-1.0]].into(), &[511, 3]).unwrap();
    for step in -40..=40i32 {
        let score = 0.5 + 0.05 * (f64::from(step) / 40.0).powi(3);
        let count = parties.ask(&[score], Wanted::Count, 1).count(&parties.client);
        let matches =
            parties.ask(&[score], Wanted::Matches, 1).matches(&parties.client).map(|own| own.payloads);
        for outcome in [
            count.map(|own| own == u64::from(step > 0)),
            matches.map(|own| own == [511][..usize::from(step > 0)]),
        ] {
            reported += usize::from(outcome.is_err());
            match outcome {
                Err(Error::NearThreshold { .. }) => assert!(step.abs() < 40),
                other => assert!(other.unwrap() && step != 0, "{score}"),
            }
        }
    }
    assert!(reported > 2);
}

#[test]
fn too_many_matches_are_reported_and_sure_ones_can_be_had() {
    let parties = Parties::new(Search::new(2, 1000).threshold(0.5).most_matches(4).payloads(1, 1000));
    let rows: Vec<_> = (0..600).map(|row| if row < 5 { vec![1.0, 0.0] } else { vec![0.0, 1.0] }).collect();
    parties.fill(&rows, &(0..600).collect::<Vec<_>>(), false);
    let few = parties.ask(&[1.0, 0.0], Wanted::Matches, 1);
    assert_says(few.matches(&parties.client), &["5 rows match", "at most 4"]);
    assert_eq!(few.sure_matches(&parties.client).unwrap().0.payloads, [0, 1, 2, 3, 4]);
    assert_says(parties.ask(&[0.0, 1.0], Wanted::Matches, 1).matches(&parties.client), &["595 rows match"]);
    assert_eq!(parties.ask(&[0.0, 1.0], Wanted::Count, 2).count(&parties.client).unwrap(), 595);
    // Five rows are at the threshold, and once they have gone they are not reported.
    assert_says(parties.ask(&[0.5, 0.0], Wanted::Count, 1).count(&parties.client), &["within 0.05", "0.5"]);
    parties.index.remove(&[0, 1, 2, 3, 4]).unwrap();
    assert_eq!(parties.ask(&[0.5, 0.0], Wanted::Count, 1).count(&parties.client).unwrap(), 0);
}

#[test]
fn changes_are_whole_and_leave_no_files_behind() {
    let parties @ Parties { client, index, folder, .. } = &Parties::new(Search::new(2, 300).threshold(0.5));
    let (files, rows) =
        (|| std::fs::read_dir(folder.path()).unwrap().count(), Tensor::from([[1.0, 0.0]; 200]));
    assert!(parties.ask(&[1.0, 0.0], Wanted::Matches, 2).matches(client).unwrap().rows.is_empty());
    let (empty, mut file) = (files(), Vec::new());
    encrypt_rows(client, 0, &rows, &[], &mut file).unwrap();
    assert_says(index.add_encrypted(&file[..file.len() - 100]), &["damaged"]);
    assert_eq!((files(), index.rows().unwrap()), (empty, 0));
    assert_eq!([(); 2].map(|()| index.add_encrypted(&file[..]).unwrap()), [0..200, 0..200]);
    assert_eq!(index.bytes().unwrap(), 2 * SearchPlan::of(index.interface()).unwrap().block_bytes);
    file.clear();
    encrypt_rows(client, 0, &rows, &[], &mut file).unwrap();
    assert_says(index.add_encrypted(&file[..]), &["has had 200", "encrypt them again"]);
    assert_says(index.add(client, &rows, &[]), &["200 of at most 300"]);
    assert_says(index.add_clear(&[[1.0, 0.0]].into(), &[]), &["all encrypted or all clear"]);
    assert_says(
        index.add(Client::new(client.interface()).unwrap(), &[[1.0, 0.0]].into(), &[]),
        &["another client's key"],
    );
    assert_says(index.remove(&[200]), &["has had 200"]);
    assert_eq!((index.remove(&(0..200).collect::<Vec<_>>()).unwrap(), files()), (200, empty));
    std::thread::scope(|scope| {
        (0..4).for_each(|_| drop(scope.spawn(|| index.add(client, &[[1.0, 0.0]].into(), &[]).unwrap())))
    });
    assert_eq!(
        parties.ask(&[1.0, 0.0], Wanted::Matches, 1).matches(client).unwrap().rows,
        [200, 201, 202, 203]
    );
    assert_eq!(files(), empty + 1);
}

#[test]
fn a_damaged_block_gives_no_answer() {
    for (search, wanted) in
        [(Search::new(4, 10), Wanted::Scores), (Search::new(4, 10).threshold(0.5), Wanted::Count)]
    {
        for is_clear in [false, true] {
            let Parties { client, searcher, index, folder } = &Parties::new(search.clone());
            let row = Tensor::from([[1.0, 0.0, 0.0, 0.0]]);
            if is_clear { index.add_clear(&row, &[]) } else { index.add(client, &row, &[]) }.unwrap();
            let mut paths = std::fs::read_dir(folder.path()).unwrap().map(|own| own.unwrap().path());
            let path = paths.find(|own| own.extension().is_some()).unwrap();
            let mut bytes = std::fs::read(&path).unwrap();
            bytes[if is_clear { 2 } else { 400 }] ^= 1;
            std::fs::write(path, bytes).unwrap();
            let answer = searcher.search(index, &Query::new(client, row.values(), wanted).unwrap());
            let read = |own: Answer| {
                if wanted == Wanted::Count {
                    own.count(client).map(drop)
                } else {
                    own.scores(client).map(drop)
                }
            };
            assert!(answer.and_then(read).is_err());
        }
    }
}

#[test]
fn mistakes_are_named() {
    let Parties { client, searcher, index, folder } =
        &Parties::new(Search::new(2, 300).threshold(0.5).payloads(1, 10));
    assert_says(index.add(client, &[[0.6, 0.9]].into(), &[1]), &["row 0", "1.08", "normalize"]);
    assert_says(index.add(client, &[[0.0, f64::NAN]].into(), &[1]), &["row 0", "NaN"]);
    assert_says(index.add(client, &[[0.0; 2]].into(), &[10]), &["below 10"]);
    assert_says(index.add(client, &[[0.0; 2]].into(), &[]), &["1 for each"]);
    assert_says(Query::new(client, &[1.0], Wanted::Count), &["1 values", "give 2"]);
    assert_says(Query::new(client, &[1.0, 0.0], Wanted::Scores), &["has a threshold"]);
    assert_says(client.encrypt(&[&[[0.0; 2]].into()]), &["for a search"]);
    assert_says(Index::create(folder.path(), client.interface()), &["holds an index already"]);
    assert_says(Search::new(2, 10).threshold(1.0).plan(), &["threshold", "±1"]);
    assert_says(Search::new(2, 10).threshold(0.0).gap(1e-4).plan(), &["widen"]);
    assert_says(Search::new(2, 10).payloads(1, 10).plan(), &["need one"]);

    let query = Query::new(client, &[1.0, 0.0], Wanted::Count).unwrap();
    let part =
        |shard| searcher.search_shard(index, &query, (shard, 2), |_| ControlFlow::Continue(())).unwrap();
    let first = part(0);
    assert_says(first.count(client), &["1 of 2 shards"]);
    assert_says(Answer::join(&[first.clone(), first.clone()]), &["twice"]);
    index.add(client, &[[1.0, 0.0]].into(), &[1]).unwrap();
    assert_says(Answer::join(&[first, part(1)]), &["changed"]);
}

#[test]
fn the_usual_workloads_fit_their_sizes_on_secure_rings() {
    let plan = |search: Search| SearchPlan::of(&search.plan().unwrap()).unwrap();
    let fetching = plan(Search::new(128, 1_000_000).threshold(0.8).payloads(7, 512));
    let database = 50_000u64.div_ceil(fetching.block_rows as u64) * fetching.block_bytes;
    assert!(fetching.secure && database < 1_000_000_000 && fetching.key_bytes < 1_000_000_000, "{fetching}");
    let scoring = plan(Search::new(384, 1_000_000));
    assert!(scoring.secure && scoring.query_bytes < 4 << 20, "{scoring}");
}
