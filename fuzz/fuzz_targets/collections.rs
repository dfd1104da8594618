//! The interfaces, public keys and messages of totals and searches. Whatever is accepted is also used.

#![no_main]

use std::sync::LazyLock;

use vulkhe_fuzz::seed_corpus;
use vulkhe_program::similarity::{Answer, Index, Query, Search, SearchPlan, Searcher, Wanted, encrypt_rows};
use vulkhe_program::totals::{Statistic, Total, Totals, TotalsPlan};
use vulkhe_program::{Client, Column, Device, EncryptionKey, Interface, Options, Request, Result, Tensor};

struct Parties {
    analyst: Client,
    total: Total,
    client: Client,
    searcher: Searcher,
    index: Index,
    _folder: tempfile::TempDir,
}

fn rows() -> Tensor {
    Tensor::from([[0.5, 0.0]])
}

static PARTIES: LazyLock<Parties> = LazyLock::new(|| {
    let columns = [Column::new("x").range(0.0, 1.0).allow_missing(), Column::new("y").only(&[0.0, 1.0])];
    let totals = Totals::of_table(&columns, 9).statistic("a", Statistic::variance(1).by("y"));
    let analyst =
        Client::new(&totals.statistic("b", Statistic::histogram(&[0.0, 1.0])).plan().unwrap()).unwrap();
    let client =
        Client::new(&Search::new(2, 99).threshold(0.1).payloads(1, 9).insecure_degree(64).plan().unwrap())
            .unwrap();
    let searcher =
        Searcher::with_options(&client.evaluation_keys().unwrap(), &Options::new().device(Device::Cpu))
            .unwrap();
    let (folder, mut total) =
        (tempfile::tempdir().unwrap(), Total::new(&analyst.public_key().unwrap()).unwrap());
    let index = Index::create(folder.path(), client.interface()).unwrap();
    index.add(&client, &rows(), &[1]).unwrap();
    total.add(&analyst.encrypt(&[&rows()]).unwrap()).unwrap();
    Parties { analyst, total, client, searcher, index, _folder: folder }
});

fn seeds(_: vulkhe::Format) -> Vec<Vec<u8>> {
    let (Parties { analyst, total, client, searcher, index, .. }, mut files) =
        (&*PARTIES, vec![Vec::new(); 8]);
    let query = Query::new(client, rows().values(), Wanted::Matches).unwrap();
    analyst.interface().write_to(&mut files[0]).unwrap();
    analyst.encrypt_to(&[&rows()], &mut files[1]).unwrap();
    total.write_to(&mut files[2]).unwrap();
    client.interface().write_to(&mut files[3]).unwrap();
    client.public_key().unwrap().write_to(&mut files[4]).unwrap();
    query.write_to(&mut files[5]).unwrap();
    searcher.search(index, &query).unwrap().write_to(&mut files[6]).unwrap();
    encrypt_rows(client, 0, &rows(), &[1], &mut files[7]).unwrap();
    files
}

fn use_interface(bytes: &[u8]) -> Result<()> {
    let interface = Interface::read_from(bytes)?.allow_insecure();
    let _ = (
        TotalsPlan::of(&interface).map(|own| own.to_string()),
        SearchPlan::of(&interface).map(|own| own.to_string()),
    );
    let client = Client::new(&interface)?.with_key_limit(1 << 24);
    let _ = Query::new(&client, rows().values(), Wanted::Count).and_then(|_| client.evaluation_keys());
    let (request, mut total) = (client.encrypt(&[&rows()])?, Total::new(&client.public_key()?)?);
    total.add(&request).and_then(|_| total.decrypt(&client)).map(drop)
}

fn use_rows(interface: &Interface, bytes: &[u8]) -> Result<()> {
    Index::create(tempfile::tempdir()?.path(), interface)?.add_encrypted(bytes).map(drop)
}

libfuzzer_sys::fuzz_target!(init: seed_corpus("collections", seeds), |bytes: &[u8]| {
    let Parties { analyst, total, client, searcher, index, .. } = &*PARTIES;
    let _ = (use_interface(bytes), EncryptionKey::read_from(client.interface(), bytes));
    let _ = Request::read_from(analyst.interface(), bytes).and_then(|own| total.clone().add(&own));
    let _ = Total::read_from(analyst.interface(), bytes).and_then(|own| own.decrypt(analyst));
    let _ = Query::read_from(client.interface(), bytes).and_then(|own| searcher.search(index, &own));
    let _ = Answer::read_from(client.interface(), bytes).map(|own| (own.count(client), own.matches(client)));
    // A folder is slow to make, so only for what begins as rows do.
    let _ = (bytes.get(6) == Some(&11)).then(|| use_rows(client.interface(), bytes));
});
