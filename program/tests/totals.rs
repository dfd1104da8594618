//! Statistics over many senders' records. python/tests/test_totals.py compares each kind with pandas.

mod common;

use common::{assert_says, uniform};
use vulkhe_program::totals::{Statistic, Total, Totals, TotalsPlan};
use vulkhe_program::{Client, Column, Encryptor, Interface, Request, Tensor};

fn parties(totals: &Totals) -> (Client, Encryptor, Total) {
    let mut file = Vec::new();
    totals.plan().unwrap().write_to(&mut file).unwrap();
    let client = Client::new(&Interface::read_from(&file[..]).unwrap()).unwrap();
    let key = client.public_key().unwrap();
    (client, Encryptor::new(key.interface(), &key).unwrap(), Total::new(&key).unwrap())
}

fn sums(most_records: u64) -> Totals {
    Totals::of_arrays(&[2], -1.0, 1.0, most_records).statistic("sum", Statistic::sum())
}

#[test]
fn a_request_counts_once_however_it_comes_again() {
    let (client, sender, mut total) = parties(&sums(10));
    let [first, second] = [[[0.5, 1.0]], [[0.25, -1.0]]].map(|own| sender.encrypt(&[&own.into()]).unwrap());
    assert!(total.add(&first).unwrap() && !total.add(&first).unwrap());
    let (mut file, mut kept) = (Vec::new(), Vec::new());
    Request::join(&[second.clone(), first, second]).unwrap().write_to(&mut file).unwrap();
    total.write_to(&mut kept).unwrap();
    let (mut total, joined) = (
        Total::read_from(client.interface(), &kept[..]).unwrap(),
        Request::read_from(client.interface(), &file[..]).unwrap(),
    );
    assert!(total.add(&joined).unwrap() && !total.add(&joined).unwrap());
    assert_eq!((total.records(), total.decrypt(&client).unwrap()["sum"].values()), (2, &[0.75, 0.0][..]));
}

#[test]
fn nothing_overflows_up_to_the_limit_and_more_is_refused() {
    for (limit, [low, high]) in
        [(1, [-1.0, 1.0]), (64, [-3e9, 1e-3]), (1000, [1.7e12, 1.7e12 + 4.0]), (7, [0.0, 1e-120])]
    {
        let totals = Totals::of_arrays(&[3], low, high, limit).statistic("sum", Statistic::sum());
        let (client, sender, mut total) = parties(&totals.statistic("variance", Statistic::variance(0)));
        let rows: Vec<[f64; 3]> =
            (0..limit).map(|row| [low, high, if row % 2 == 0 { low } else { high }]).collect();
        total.add(&sender.encrypt(&[&Tensor::from_rows(&rows).unwrap()]).unwrap()).unwrap();
        assert_says(
            total.add(&sender.encrypt(&[&[[low; 3]].into()]).unwrap()),
            &[&format!("at most {limit} records")],
        );
        let (found, plan, count) =
            (total.decrypt(&client).unwrap(), TotalsPlan::of(client.interface()).unwrap(), limit as f64);
        let share = (limit / 2) as f64 / count;
        let expected = [
            [count * low, count * high, count * (low + share * (high - low))],
            [0.0, 0.0, share * (1.0 - share) * (high - low).powi(2)],
        ];
        for (own, expected) in plan.statistics.iter().zip(expected) {
            for (found, expected) in found[&own.name].values().iter().zip(expected) {
                assert!(
                    (found - expected).abs() <= own.error + 1e-15 * expected.abs(),
                    "{found} for {expected}\n{plan}"
                );
            }
        }
    }
}

#[test]
fn a_tolerance_is_kept_with_smaller_requests_or_refused() {
    let of = |tolerance| {
        Totals::of_arrays(&[9000], -1.0, 1.0, 100).statistic("mean", Statistic::mean()).tolerance(tolerance)
    };
    let ((client, sender, mut total), update) = (parties(&of(1e-6)), uniform(1, &[1, 9000], -1.0, 1.0));
    total.add(&sender.encrypt(&[&update]).unwrap()).unwrap();
    common::assert_within(&total.decrypt(&client).unwrap()["mean"], update.values(), 1e-6);
    let bytes = |tolerance| TotalsPlan::of(&of(tolerance).plan().unwrap()).unwrap().request_bytes;
    assert!(bytes(1e-6) < bytes(1e-17));
    assert_says(of(1e-30).plan(), &["\"mean\"", "raise the tolerance"]);
}

#[test]
fn a_range_that_would_round_small_values_away_takes_a_tolerance() {
    let of = |high| Totals::of_arrays(&[], 0.0, high, 10).statistic("variance", Statistic::variance(1));
    assert_says(of(1e18).plan(), &["\"variance\"", "rounded by 8", "narrow it"]);
    assert!(of(1e18).tolerance(1.7e19).plan().is_ok());
    let (client, sender, mut total) = parties(&of(1e13));
    total.add(&sender.encrypt(&[&[1.1, 3.1].into()]).unwrap()).unwrap();
    common::assert_within(&total.decrypt(&client).unwrap()["variance"], &[2.0], 2e-3);
}

#[test]
fn damage_and_strangers_never_give_numbers() {
    let ((client, sender, mut total), (stranger, other, _), mut file) =
        (parties(&sums(10)), parties(&sums(10)), Vec::new());
    assert_says(total.add(&other.encrypt(&[&[[0.0; 2]].into()]).unwrap()), &["another client's key"]);
    sender.encrypt_to(&[&[[0.5; 2]].into()], &mut file).unwrap();
    let request = Request::read_from(client.interface(), &file[..]).unwrap();
    file[5000] ^= 1;
    assert_says(
        Request::read_from(client.interface(), &file[..]).and_then(|own| total.add(&own)),
        &["damaged"],
    );
    assert_eq!(total.decrypt(&client).unwrap()["sum"].values(), [0.0; 2]);
    total.add(&request).unwrap();
    assert_says(total.decrypt(&stranger), &["another client's key"]);
    file.clear();
    total.write_to(&mut file).unwrap();
    for place in [5000, 50_000, 120_000] {
        let mut damaged = file.clone();
        damaged[place] ^= 1;
        assert!(
            Total::read_from(client.interface(), &damaged[..]).and_then(|own| own.decrypt(&client)).is_err()
        );
    }
}

#[test]
fn mistakes_in_a_description_are_named() {
    let columns = [
        Column::new("age").range(0.0, 120.0),
        Column::new("free"),
        Column::new("town").categories(&["a", "b"]),
    ];
    let of = |statistic| Totals::of_table(&columns, 10).statistic("it", statistic).plan();
    assert_says(of(Statistic::mean().of("height")), &["\"it\"", "\"height\"", "\"age\""]);
    assert_says(of(Statistic::mean()), &["\"free\"", "range"]);
    assert_says(of(Statistic::sum().of("town")), &["text"]);
    assert_says(of(Statistic::count().by("age")), &["categories"]);
    assert_says(of(Statistic::histogram(&[1.0, 1.0]).of("age")), &["edges"]);
    assert_says(sums(0).plan(), &["most records"]);
    assert_says(sums(1).statistic("sum", Statistic::mean()).plan(), &["name"]);
    assert_says(
        Totals::of_arrays(&[1], -1e200, 1e200, 1).statistic("it", Statistic::variance(1)).plan(),
        &["narrow"],
    );
    assert_says(
        Totals::of_arrays(&[20_000], 0.0, 1.0, 1).statistic("it", Statistic::covariance(1)).plan(),
        &["sums"],
    );
}
